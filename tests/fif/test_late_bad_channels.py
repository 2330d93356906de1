import mne
import numpy as np

from tests.fif.test_saved_headers import HFC, cleaned, scene
from tests.support import scenes


def mnes_error(average):
    peak = average.copy().pick("mag").crop(0.1, 0.1)
    sphere = mne.make_sphere_model(scenes.ORIGIN, None)
    dipole, _ = mne.fit_dipole(peak, mne.make_ad_hoc_cov(peak.info), sphere)
    return np.linalg.norm(dipole.pos[0] - scenes.SOURCE)


def test_mne_finds_the_source_though_a_channel_failed_on_the_way(tmp_path):
    def fail(samples):
        samples[7, 400] = np.nan
        samples[7, 401:] = 1e-9 * np.sin(np.arange(599))

    recording = scene(tmp_path / "a_raw.fif", scenes.plain_helmet(30, 250.0), fail)
    raw = cleaned(recording, tmp_path / "o", HFC, more="[evoked]\nstop = 0.2")
    [average] = mne.read_evokeds(tmp_path / "o" / "evoked-ave.fif")
    assert raw.info["bads"] == average.info["bads"] == ["OPM7"]
    theirs = mne.Epochs(raw, mne.find_events(raw, shortest_event=1), tmin=-0.1, tmax=0.2).average()
    np.testing.assert_allclose(theirs.get_data("mag")[:7], average.get_data("mag")[:7], atol=2e-14)
    assert mnes_error(average) < 0.002
