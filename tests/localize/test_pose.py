from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from rtmeg import SSS, Block, Chain, DipoleFit, Flag, Head, Imaging
from rtmeg.analyses.dipole.scan import DipoleScan
from rtmeg.analyses.evoked.averages import Evoked
from rtmeg.analyses.feedback.signals import VirtualSensor
from rtmeg.clean.movement import CompensatedSSS
from rtmeg.localize.space import SourceSpace
from rtmeg.sensors.info import array_from_info
from rtmeg.stream.block import Event
from tests.support import rooms, scenes
from tests.support.poses import Told, moved, placed

ORIGIN = scenes.SQUID_ORIGIN
SOURCE = ORIGIN + np.array([0.05, 0.01, 0.03])
INFO = scenes.squid_info(500.0)
ARRAY, FIRST = array_from_info(INFO), INFO["dev_head_t"]["trans"]
HEAD = Head.fit(ARRAY, ORIGIN)
SECOND = moved(FIRST, [0.008, -0.012, 0.014], [0, 0, 9])
STEPS = {
    "raw": lambda: [],
    "sss": lambda: [SSS(ORIGIN)],
    "movement": lambda: [CompensatedSSS(ORIGIN)],
    "destination": lambda: [CompensatedSSS(ORIGIN, destination=moved(FIRST, [0, 0.01, 0]))],
}


@cache
def cleaned(steps):
    """Noise for 1.2 s, then a source. The head moves by 20 mm at 1.8 s."""
    first, second = (
        scenes.dipole_field(placed(INFO, pose), SOURCE, 200e-9, ORIGIN)[:, None]
        for pose in (FIRST, SECOND)
    )
    n = np.arange(1300)
    data = np.where(n < 900, first, second) * np.sin(0.25 * n) * (n >= 600)
    data += scenes.sensor_noise(INFO, len(n), np.random.default_rng(0), 1.5e-15)
    chain = Chain(ARRAY, [Told({900: SECOND}, range(900, 950)), *STEPS[steps]()])
    return chain.output, chain.operator, chain.process(Block(0, data))


def check(analysis, blocks, topic, tolerance):
    results = [r for block in blocks for r in analysis.process(block)]
    assert not [r for r in results if r.values.get("kind") in ("warning", "fault")]
    found = [r for r in results if r.topic == topic and r.sample >= 700]
    assert {r.sample for r in found if r.flags} == {
        r.sample for r in found if r.flags & Flag.MOVING
    }
    trusted = [r for r in found if not r.flags]
    assert trusted[0].sample < 900 and trusted[-1].sample > 1200 and len(trusted) < len(found)
    for result in trusted:
        row = result.values.get("rows", [result.values])[0]
        assert np.linalg.norm([row[axis] for axis in "xyz"] - SOURCE) < tolerance


@pytest.mark.parametrize(
    ("steps", "noise"),
    [
        *((steps, {"learn_noise": True}) for steps in ("raw", "movement")),
        *((steps, {"baseline": (0, 1.1)}) for steps in ("sss", "destination")),
    ],
)
def test_the_dipole_stays_in_the_head_frame_and_keeps_its_noise(steps, noise):
    array, operator, blocks = cleaned(steps)
    fit = DipoleFit(array, HEAD, operator=operator, **noise)
    check(fit, blocks, "dipole", 0.001)
    assert "covariance" in fit.checkpoint or fit.checkpoint["learnt"] > 900


@pytest.mark.parametrize("steps", ["raw", "movement"])
def test_inverses_on_given_lead_fields_follow_too(steps):
    array, operator, blocks = cleaned(steps)
    space = SourceSpace.grid(array, HEAD, 0.01)
    check(DipoleScan(array, space, operator=operator), blocks, "dipole", 1e-6)
    imaging = Imaging(array, "sloreta", space=space, window=0.1, hop=0.1, operator=operator)
    check(imaging, blocks, "sources", 1e-6)


@pytest.mark.parametrize("steps", ["raw", "movement"])
def test_a_virtual_sensor_keeps_its_gain(steps):
    array, operator, blocks = cleaned(steps)
    sensor = VirtualSensor(array, SourceSpace.region(array, HEAD, SOURCE, 0), operator=operator)
    for block in blocks:
        sensor.process(block)
        if block.start in (800, 1200):
            rms = np.sqrt(np.mean(sensor.signals(block.data, ()) ** 2))
            assert rms == pytest.approx(200e-9 / np.sqrt(2), rel=0.03)


@pytest.mark.parametrize("steps", ["raw", "movement"])
def test_an_average_over_two_poses_is_fitted_between_them(steps):
    array, operator, blocks = cleaned(steps)
    fit = DipoleFit(array, HEAD, operator=operator)
    evoked = Evoked(array, -0.02, 0.05, baseline=False, fit=fit, operator=operator)
    triggers = [Event(sample, "trigger", "1") for sample in (704, 804, 1005, 1106)]
    for block in blocks:
        events = tuple(t for t in triggers if block.start <= t.sample < block.stop)
        for result in evoked.process(replace(block, events=events)):
            last = result.values
    assert last["count"] == 4
    assert np.linalg.norm([last[axis] for axis in "xyz"] - SOURCE) < 0.0025


def test_a_sparse_array_says_when_the_head_has_gone_too_far():
    array = array_from_info(scenes.as_raw(rooms.helmet("Z"), np.zeros((57, 1))).info)
    chain = Chain(array, [Told({50: moved(np.eye(4), [0.018, 0, 0.005])})])
    fit = DipoleFit(array, operator=chain.operator)
    results = [r for b in chain.process(Block(0, np.zeros((57, 150)))) for r in fit.process(b)]
    assert [r.sample for r in results if "too sparse" in r.values.get("value", "")] == [50]
