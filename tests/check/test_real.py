import re

import mne
import numpy as np
import pytest

from rtmeg.formats.readers import open_recording
from rtmeg.models.geometry import read_geometry


@pytest.mark.parametrize(
    "name",
    [
        "squid/vectorview_empty_room_raw.fif",
        "squid/ctf_references_raw.fif",
        "squid/kit_references.con",
        "person/audvis_raw.fif",
    ],
)
def test_real_squid_systems_pass(check, data, name):
    status, said = check(data / name)
    assert status == 0, said


def test_a_real_vectorview_shows_a_reversed_magnetometer(check, data):
    path = data / "squid/vectorview_empty_room_raw.fif"
    raw = mne.io.read_raw_fif(path, allow_maxshield="yes", preload=True).pick("meg")
    status, said = check(raw.apply_function(np.negative, picks=["MEG0711"]))
    assert (status, re.findall(r"MEG\d+: \w+", said)) == (1, ["MEG0711: reversed"])


def test_the_real_cerca_helmet(check, data, tmp_path):
    path, table = data / "opm/20220623_095714.cMEG", data / "opm/20220623_095714_positions.tsv"
    said = check(path, "--save", tmp_path / "mended.tsv", sensors=f"geometry='{table}'")[1]
    assert "whole Y axis" not in said and said.count("[Y]") <= 10

    recording = open_recording(path)
    names = read_geometry(table).names
    samples = recording.read(0, recording.n_samples)[recording.array.find(names)]
    mains = np.fft.rfft(samples * np.hanning(samples.shape[1]))[:, 50]

    def uniform_share(file):
        geometry = read_geometry(file)
        axes = geometry.loc[[geometry.names.index(name) for name in names], 9:]
        return 1 - np.linalg.lstsq(axes, mains)[1][0] / (np.abs(mains) ** 2).sum()

    # The few channels that are named do point against this table.
    assert uniform_share(table) < 0.83 and uniform_share(tmp_path / "mended.tsv") > 0.94

    samples[["[Y]" in name for name in names]] *= -1
    raw = mne.io.RawArray(samples, mne.create_info(list(names), 1200.0, "mag"))
    status, said = check(raw, sensors=f"geometry='{table}'")
    assert status == 1 and "whole Y axis is reversed" in said and "[Z]" not in said
