from math import dist

import mne
import numpy as np
import pytest

from rtmeg import Block, DipoleFit, Event, Flag, SensorArray
from rtmeg.analyses.evoked.averages import Evoked
from rtmeg.jobs.job import job_for_recording
from rtmeg.jobs.offline import process
from rtmeg.sensors.head import Head
from rtmeg.sensors.info import array_from_info
from tests.support import scenes
from tests.support.processors import small_scene
from tests.support.running import positions, rows, table, write


def test_averages_equal_mnes_and_their_dipole_sharpens(tmp_path):
    info, rng = scenes.plain_helmet(sfreq=500.0), np.random.default_rng(0)
    onsets = np.r_[10, 200 + 130 * np.arange(60), 8190]  # they overlap; the first and last are cut
    triggers, course = np.zeros((2, 8200))
    triggers[onsets] = 1 + np.arange(len(onsets)) % 2
    for onset in onsets[::2]:
        course += np.exp(-0.5 * ((np.arange(8200) - onset - 50) / 8) ** 2)
    samples = scenes.sensor_noise(info, 8200, rng) + 1e-11 * rng.standard_normal((153, 1))
    samples += np.outer(scenes.dipole_field(info, scenes.SOURCE, 15e-9), course)
    samples[5, 3000] += 2e-11
    raw = scenes.as_raw(info, samples, triggers)
    raw.save(tmp_path / "a_raw.fif", fmt="double")
    text = f"[head]\norigin = {scenes.ORIGIN.tolist()}\n[evoked]\nstop = 0.25\nreject = {{ mag = 1e-11 }}"
    process(
        job_for_recording(tmp_path / "a_raw.fif", write(tmp_path / "c.toml", text)), tmp_path / "o"
    )
    epochs = mne.Epochs(
        raw, mne.find_events(raw, shortest_event=1), tmin=-0.1, tmax=0.25, reject={"mag": 1e-11}
    )
    for ours in mne.read_evokeds(tmp_path / "o" / "evoked-ave.fif"):
        theirs = epochs[ours.comment].average()
        assert ours.nave == theirs.nave < 31
        np.testing.assert_allclose(ours.times, theirs.times, atol=1e-7)
        np.testing.assert_allclose(
            ours.get_data(theirs.ch_names), theirs.data, rtol=1e-6, atol=1e-22
        )
    reasons = {
        r["value"][3:] for r in rows(tmp_path / "o" / "events.tsv") if r["kind"] == "rejected"
    }
    assert reasons == {"samples are missing, or lie beyond the stream", "OPM5 swings too far"}
    fits = table(tmp_path / "o" / "evoked.tsv")
    fits = fits[fits["condition"] == 1]
    assert np.linalg.norm(positions(fits)[-1] - scenes.SOURCE) < 0.003
    assert fits["latency"][-1] == pytest.approx(0.1, abs=0.01)
    assert fits["gof"][-1] > 0.9 > fits["gof"][0]


def test_gaps_spoil_only_their_epochs_and_a_restart_counts_none_twice(build):
    array, samples = SensorArray.create("a", 100), np.arange(600.0)[None] ** 2
    events = [Event(n, "marker", "go") for n in (50, 159, 230, 300, 500)]

    def feed(evoked, start, stop, size):
        blocks = (
            Block(0, samples, tuple(events)).cut(n, min(n + size, stop))
            for n in range(start, stop, size)
        )
        return [
            r
            for b in blocks
            for r in evoked.process(
                Block(b.start, b.data, tuple(e for e in b.events if e.sample >= b.start))
            )
        ]

    text = "[evoked]\ntriggers = ['go']\nbaseline = false"
    first, second = build(text, array), build(text, array)
    feed(first, 0, 200, 7)
    feed(first, 225, 400, 500)
    second.restore(first.checkpoint)
    last = feed(second, 280, 600, 1)[-1]
    assert (last.values["count"], last.values["rejected"]) == (4, 1)
    expected = np.mean([samples[:, n - 10 : n + 41] for n in (50, 159, 300, 500)], axis=0)
    np.testing.assert_allclose(last.data, expected)


def test_a_noise_baseline_that_fails_is_reported():
    array, samples = small_scene()
    evoked = Evoked(array, fit=DipoleFit(array, baseline=(0.0, 1.0)))
    (notice,) = evoked(np.zeros_like(samples[:, :600]))
    assert (notice.values["kind"], notice.values["source"]) == ("fault", "evoked")
    assert "flat" in notice.values["value"]


@pytest.mark.parametrize("sides", [(), (1,), (1, -1)])
def test_rows_say_whether_there_is_no_source_or_one_or_two(sides):
    info, rng = scenes.plain_helmet(24, 250.0), np.random.default_rng(1)
    places = [scenes.ORIGIN + np.array([side * 0.05, 0.01, 0.03]) for side in sides]
    course = np.exp(-0.5 * ((np.arange(2000) % 125 - 25) / 4) ** 2)
    samples = scenes.sensor_noise(info, 2000, rng)
    for place in places:
        samples += np.outer(scenes.dipole_field(info, place, 40e-9), course)
    array = array_from_info(info)
    evoked = Evoked(
        array, stop=0.3, fit=DipoleFit(array, Head(scenes.ORIGIN, 0.085)), noise="epochs"
    )
    triggers = tuple(Event(at, "trigger", "1") for at in range(125, 2000, 125))
    last = evoked.process(Block(0, samples, triggers))[-1]
    assert last.flags == (Flag.NO_SOURCE, 0, Flag.TWO_SOURCES)[len(sides)]
    for place in places:
        ranks = ("1", "2") if len(sides) == 2 else ("",)
        assert min(dist(place, [last.values[a + r] for a in "xyz"]) for r in ranks) < 0.003
