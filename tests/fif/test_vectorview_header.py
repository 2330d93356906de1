import mne
import numpy as np

from rtmeg.fif.writer import FifWriter, fif_header
from rtmeg.formats.readers import open_recording
from rtmeg.sensors.info import array_from_info


def test_a_recording_with_a_head_coil_measurement_is_continued_and_read_back(data, tmp_path):
    array = array_from_info(mne.io.read_info(data / "person" / "audvis_raw.fif"))
    path, header = tmp_path / "a_raw.fif", fif_header(array)
    samples = np.random.default_rng(0).normal(size=(len(array), 40))
    for start in (0, 20):
        writer = FifWriter(path, header)
        writer.append(start, samples[:, start : start + 20])
        writer.close()
    np.testing.assert_array_equal(open_recording(path).read(0, 40), samples)
    np.testing.assert_array_equal(mne.io.read_raw_fif(path).get_data(), samples)
