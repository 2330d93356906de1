"""What is chosen for a recording that comes without a config."""

import numpy as np
import pytest

from rtmeg import SSS, Chain, array_from_info, open_recording
from rtmeg.clean.survey import Lines
from rtmeg.formats.recording import Recording
from rtmeg.jobs.job import job_for_recording
from rtmeg.jobs.suggest import suggest
from tests.support import scenes

SFREQ = 500.0
TIMES = np.arange(4000) / SFREQ


def chosen(info, samples, triggers=None):
    raw = scenes.as_raw(info, samples, triggers)
    array, data = array_from_info(raw.info), raw.get_data()
    return suggest(array, Recording(array, 4000, lambda a, b: data[:, a:b]), False)[0]


def small(references=True):
    info = scenes.plain_helmet(20, SFREQ)
    if not references:
        info = scenes.mne.pick_info(info, np.arange(60))
    return info, scenes.sensor_noise(info, 4000, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("sfreq", "lines", "stated", "mains", "further"),
    [
        (1000.0, [], None, None, []),
        (1000.0, [], 50.0, 50.0, []),
        (1000.0, [17.0, 83.0], None, None, []),
        (1000.0, [180.0], None, 60.0, []),
        (1000.0, [60.0], 50.0, 60.0, []),
        (2000.0, [50.02, 650.2], None, 50.0, [650.0]),
        (250.0, [60.0, 180.0], None, 60.0, [70.0]),
        (100.0, [60.0], None, 60.0, [40.0]),
    ],
)
def test_the_mains_and_its_further_lines_are_found(sfreq, lines, stated, mains, further):
    rng, times = np.random.default_rng(0), np.arange(8 * sfreq) / sfreq
    samples = rng.standard_normal((20, len(times)))
    samples += 3 * np.cumsum(rng.standard_normal(samples.shape), axis=1) / sfreq**0.5
    for line in lines:
        samples += rng.standard_normal((20, 1)) * np.sin(2 * np.pi * line * times)
    found = Lines(samples, sfreq)
    assert found.mains(stated) == mains
    assert not mains or found.further_harmonics(mains) == further


def test_a_real_recording_gets_its_unstated_mains_and_averages(data):
    recording = open_recording(data / "person" / "audvis_raw.fif")
    config, reasons = suggest(recording.array, recording, False)
    filtering, sss = config.clean
    assert (filtering.mains, filtering.highpass, filtering.order) == (60.0, 0.1, 1)
    assert (sss.window, config.dipole.highpass) == (4.0, 1.0)
    assert config.evoked
    assert "60 Hz, as found in the data" in reasons[0]


@pytest.mark.parametrize(("drift", "highpass"), [(0.0, 0.1), (1e-11, 0.5)])
def test_averages_get_the_gentlest_high_pass_that_the_drift_allows(drift, highpass):
    info, samples = small(references=False)
    samples += drift * np.random.default_rng(1).standard_normal((60, 1)) * TIMES
    assert chosen(info, samples, 1.0 * (TIMES % 1 > 0.9)).clean[0].highpass == highpass
    idle = chosen(info, samples, np.full(4000, 5.0))
    assert (idle.clean[0].highpass, idle.evoked) == (1.0, None)


def test_noisy_references_are_left_out():
    info, samples = small()
    samples += scenes.far_interference(info, TIMES, 1e-10)
    assert [s.step for s in chosen(info, samples).clean] == ["filter", "gradiometry", "hfc"]
    samples[60:] += 5e-11 * np.random.default_rng(1).standard_normal((9, 4000))
    assert [s.step for s in chosen(info, samples).clean] == ["filter", "hfc"]


def test_a_near_source_of_interference_raises_the_order_and_the_brain_does_not():
    info, samples = small(references=False)
    samples += np.outer(scenes.dipole_field(info, scenes.SOURCE, 3e-7), np.sin(99 * TIMES))
    assert chosen(info, samples).clean[-1].order == 2
    field = scenes.magnet_field(info, np.array([0.5, 0.2, 0.0]), np.ones(3))
    samples += np.outer(1e-10 * field / field.std(), np.sin(40 * TIMES))
    assert chosen(info, samples).clean[-1].order == 3


def test_data_of_low_rank_get_no_temporal_step():
    info = scenes.squid_info(SFREQ)
    samples = scenes.sensor_noise(info, 4000, np.random.default_rng(0))
    assert chosen(info, samples).clean[-1].window == 4.0
    assert chosen(info, Chain(array_from_info(info), [SSS()])(samples)).clean[-1].window is None


def test_a_run_stored_before_the_safeguards_replays_without_them(tmp_path):
    (tmp_path / "acquired_raw.fif").touch()
    text = '[[clean]]\nstep = "gradiometry"\n[[clean]]\nstep = "sss"\nprotect = true\n'
    (tmp_path / "config.toml").write_text(text)
    stored = job_for_recording(tmp_path).config.clean
    assert [(s.steady, s.protect) for s in stored] == [(False, False), (False, True)]
    given = job_for_recording(tmp_path, tmp_path / "config.toml").config.clean
    assert all(s.steady and s.protect for s in given)


def test_a_recording_too_short_for_an_epoch_is_not_averaged(data):
    recording = open_recording(data / "squid" / "kit_references.con")
    assert suggest(recording.array, recording, False)[0].evoked is None
