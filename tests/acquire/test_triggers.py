import json
from dataclasses import replace

import mne
import numpy as np
import pytest

from rtmeg.acquire.intake import Intake
from rtmeg.config.sensors import SensorSettings
from rtmeg.drivers import Chunk
from rtmeg.errors import InputError
from rtmeg.formats.readers import open_recording
from rtmeg.formats.recording import Recording
from rtmeg.jobs.suggest import suggest
from rtmeg.sensors.array import SensorArray
from rtmeg.settings import as_stored

ONSETS = list(range(300, 2800, 400))


def decode(lines, names=("TTL",), array=None, **settings):
    """The triggers, which must be the same at every block size."""
    lines = np.atleast_2d(np.array(lines, dtype=float))
    array, found = array or SensorArray.create(names, 1000, "stim"), []
    for size in (1, 37, lines.shape[1]):
        intake = Intake(array, SensorSettings(**settings))
        chunks = (Chunk(lines[:, n : n + size]) for n in range(0, lines.shape[1], size))
        found.append(sorted((e.sample, e.value) for c in chunks for e in intake.take(c).events))
    assert found[0] == found[1] == found[2]
    return found[0]


def square(onsets=ONSETS, width=60):
    return sum((np.arange(3000) >= at) & (np.arange(3000) < at + width) for at in onsets) * 1.0


@pytest.mark.parametrize(
    ("line", "wanted"),
    [
        ([0, 8, 9, 11, 11, 0, 0], [(1, "11")]),
        ([0, 6, 0, 1, 2, 0, 0], [(1, "6"), (3, "1"), (4, "2")]),
        ([0, 7, 7, 7, 6, 6, 6, 4, 0, 0], [(1, "7")]),
        ([0, 1, 1, 65, 65, 64, 64, 0, 0], [(1, "1"), (3, "65")]),
        ([0, 4, 4, 6, 2, 2, 0, 0], [(1, "4"), (3, "2")]),
        ([9, 9, 0, 0, 9, 9, np.nan, 9, 0], [(4, "9")]),
        ([0, -1, -1, 0, -32768, -32768], [(1, "65535"), (4, "32768")]),
    ],
)
def test_codes(line, wanted):
    assert decode(line, ["STI101"]) == wanted


def test_the_config_overrules_and_an_older_run_keeps_its_reading():
    line = [2, 0, 1, 1, 65, 65, 64, 64, 0]
    assert decode(line, trigger_lines={"T*": {"read": "bits"}}) == [(2, "1"), (4, "64")]
    assert decode(line, trigger_lines={"TTL": {"ignore": 1, "rest": "low"}}) == [(4, "64")]
    older = as_stored(SensorSettings()).model_dump()
    assert decode(line, **older) == [(0, "2"), (2, "1"), (4, "65"), (6, "64")]
    faint = 0.1 + 0.3 * square()
    assert decode(faint) == []
    assert decode(faint, trigger_lines={"TTL": {"threshold": 0.15}}) == [(n, "1") for n in ONSETS]
    with pytest.raises(InputError, match="trigger lines are: STI101"):
        decode([line, line], ["STI101", "TTL"], trigger_lines={"TTL": {}})


def test_head_coil_bits_are_ignored_only_on_their_own_line():
    coils = {"event_channel": "STI101", "hpi_coils": [{"event_bits": [512, 0, 512, 512]}]}
    for name, wanted in (("STI101", [(3, "2")]), ("STI102", [(1, "512"), (3, "514")])):
        array = SensorArray.create([name], 1000, "stim")
        array = replace(array, mne_info=json.dumps({"hpi_subsystem": coils}))
        assert decode([0, 512, 512, 514, 514, 512], array=array) == wanted


@pytest.mark.parametrize("noise", [0, 1e-4, 0.05, 0.25])
@pytest.mark.parametrize(("rest", "height"), [(0, 3.5), (0, 5), (5, -5), (3.3, -3.2), (0, -5)])
@pytest.mark.parametrize("caught", [0, 40, 150])
def test_a_voltage_gives_one_trigger_of_one_value_for_each_pulse(noise, rest, height, caught):
    pulses = square()
    pulses[: caught * (rest == 0)] = 1
    line = rest + height * pulses + noise * np.random.default_rng(caught).normal(size=3000)
    found = decode(line)
    assert [sample for sample, _ in found] == ONSETS
    assert len({value for _, value in found}) == 1


def test_a_slow_edge_on_a_drifting_line_is_placed_at_half_its_height():
    line = np.convolve(3.3 * square(), np.ones(5) / 5, "same") + np.linspace(0.01, 1.5, 3000)
    assert decode(line) == [(n, "3") for n in ONSETS]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_line_that_drifts_during_a_pulse_goes_on_giving_triggers(sign):
    line = 3.3 * square(width=250) + 0.01 + np.linspace(0, 2.9, 3000)
    assert [sample for sample, _ in decode(sign * line)] == ONSETS


def test_a_contact_that_bounces_gives_one_trigger():
    line = 3.3 * square() + 0.01
    line[np.add(ONSETS, 1)], line[np.add(ONSETS, 62)] = 0.01, 3.3
    assert decode(line) == [(sample, "3") for sample in ONSETS]


def test_each_of_several_lines_is_its_own_condition():
    found = decode([square([100]), square([100, 900])], ["T1", "T2"])
    assert found == [(100, "T1:1"), (100, "T2:1"), (900, "T2:1")]


def test_a_replay_judges_afresh_where_acquisition_was_restarted():
    array, line = SensorArray.create(["TTL"], 1000, "stim"), 5 * square()[None]
    live = Intake(array, position=1000).take(Chunk(5 - line, 10)).events
    replay = Intake(array)
    replay.take(Chunk(line[:, :1000]))
    seams = tuple(event._replace(sample=0) for event in live if event.kind == "seam")
    assert replay.take(Chunk(5 - line, 10, seams)).events == live
    assert [e.sample - 1010 for e in live if e.kind == "trigger"] == ONSETS


@pytest.mark.parametrize(
    "name", ["person/audvis_raw.fif", "squid/kit_references.con", "squid/ctf_references_raw.fif"]
)
def test_real_recordings_give_mnes_events(data, name):
    recording, raw = open_recording(data / name), mne.io.read_raw(data / name, verbose="error")
    block = Intake(recording.array).take(Chunk(recording.read(0, recording.n_samples)))
    lines = ["UPPT001", "UPPT002"] if "ctf" in name else None
    wanted = mne.find_events(raw, lines, shortest_event=1, verbose="error")
    assert [(e.sample + raw.first_samp, 0, int(e.value)) for e in block.events] == [
        (sample, 0, code) for sample, _, code in wanted
    ]


def test_noise_and_screen_frames_are_not_averaged():
    rng = np.random.default_rng(0)
    others = [rng.normal(size=3000), rng.normal(size=3000).round(), np.arange(3000) % 17 == 1]

    def chosen(*lines):
        names = ["M", *(f"T{n}" for n in range(len(lines)))]
        array = SensorArray.create(names, 1000, ["mag"] + ["stim"] * len(lines))
        rows = np.array([1e-13 * rng.normal(size=3000), *lines])
        return suggest(array, Recording(array, 3000, lambda a, b: rows[:, a:b]), False)[0].evoked

    assert chosen(*others) is None
    assert chosen(square(), *others).triggers == ["T0:1"]
