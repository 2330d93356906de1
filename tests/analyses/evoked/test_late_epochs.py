import mne
import numpy as np
import pytest

from rtmeg.acquire.intake import Intake
from rtmeg.acquire.replay import ReplayDriver
from rtmeg.analyses.evoked.averages import Evoked
from rtmeg.drivers import Chunk
from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import Block, Event
from rtmeg.transport.payloads import pack_arrays, unpack_arrays

ARRAY = SensorArray.create("a", 100)
SAMPLES = np.random.default_rng(0).normal(size=(1, 2000))
# Each marker's sample, by the start of the chunk that brings it. The one at 900 is too late.
ARRIVALS = {340: 300, 400: 110, 700: 520, 730: 450, 1300: 900, 1510: 1400}


def blocks(markers, gap=range(1480, 1500)):
    intake = Intake(ARRAY)
    for start in range(0, 2000, 10):
        if start not in gap:
            events = tuple(e._replace(sample=e.sample - start) for e in markers.get(start, ()))
            yield intake.take(
                Chunk(SAMPLES[:, start : start + 10], start - intake.position, events)
            )


def averaging():
    return Evoked(ARRAY, triggers=["go"], baseline=False)


def outcome(evoked, stream):
    results = [result for block in stream for result in evoked.process(block)]
    return [r for r in results if r.topic == "evoked"], [r.values.get("value") for r in results]


@pytest.mark.parametrize("crash", [None, 360, 420, 720, 1310])
def test_late_markers_are_averaged_once_and_a_replay_agrees(crash):
    live = list(blocks({at: [Event(n, "marker", "go")] for at, n in ARRIVALS.items()}))
    first, second = averaging(), averaging()
    rows, said = outcome(first, [block for block in live if block.start < (crash or 2000)])
    if crash:
        second.restore(unpack_arrays(pack_arrays(first.checkpoint)))
        more, words = outcome(second, [b for b in live if b.start >= crash - second.memory])
        assert min(row.sample for row in more) > max(row.sample for row in rows)
        rows, said = rows + more, said + words
    stored = {e.sample: [e] for block in live for e in block.events if e.kind == "marker"}
    wanted = np.mean([SAMPLES[:, n - 10 : n + 41] for n in (110, 300, 450, 520, 1400)], axis=0)
    for averages, words in ((rows, said), outcome(averaging(), blocks(stored))):
        assert [row.values["count"] for row in averages] == [1, 2, 3, 4, 5]
        np.testing.assert_allclose(averages[-1].data, wanted)
        assert [*filter(None, words)] == ["go: its marker came too late"]


def test_bad_stretches_are_left_out_as_by_mne_even_across_a_restart(tmp_path):
    raw = mne.io.RawArray(SAMPLES, mne.create_info(["a"], 100, "mag"), verbose="error")
    texts = ["BAD_long", "bad blink", "fine", "BAD_after", "BAD_before"]
    raw.set_annotations(mne.Annotations([1.5, 16.1, 17, 18.42, 18.79], [13, 0, 1, 0.1, 0.1], texts))
    onsets = range(100, 2000, 100)
    wanted = mne.Epochs(raw, [[n, 0, 1] for n in onsets], None, -0.1, 0.4, None, verbose="error")
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    driver = ReplayDriver(tmp_path / "a_raw.fif")
    driver.open()
    events = (*driver.recording.events, *(Event(n, "marker", "go") for n in onsets))
    whole, first, second = Block(0, SAMPLES, events), averaging(), averaging()
    first.process(whole.cut(0, 1290))
    second.restore(first.checkpoint)
    last = outcome(second, [whole.cut(1290 - second.memory, 2000)])[0][-1]
    assert last.values["count"] == wanted.average().nave == 5
    np.testing.assert_allclose(last.data, wanted.average().data)
    driver.seek(1000)
    assert Event(0, "marker", "BAD_long", 450, "annotation") in driver.generate(10).events


def test_a_bad_stretch_that_comes_after_its_epoch_is_warned_of():
    markers = {100: [Event(100, "marker", "go")], 200: [Event(120, "marker", "BAD", 5)]}
    assert "Process the run again" in outcome(averaging(), blocks(markers))[1][-1]


def test_a_seek_leaves_a_bad_stretch_behind():
    events = [Event(0, "marker", "BAD", 1500), Event(300, "seam", source="replay")]
    events += [Event(n, "marker", "go") for n in (100, 500)]
    rows, said = outcome(averaging(), [Block(0, SAMPLES, tuple(events))])
    assert ([row.sample for row in rows], said[0]) == ([540], "go: it is annotated as bad")
