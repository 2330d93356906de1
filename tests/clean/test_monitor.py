import numpy as np
import pytest
from scipy import signal

from rtmeg import HFC, SSS, Block, Chain, SensorArray, open_recording

RATE, SENSORS, NOISE = 500, 60, 2e-13
TIMES = np.arange(9 * RATE) / RATE
_HEIGHT, _TURN = np.linspace(0.02, 0.98, SENSORS), 2.4 * np.arange(SENSORS)
_RING = np.sqrt(1 - _HEIGHT**2)
AXES = np.column_stack([_RING * np.cos(_TURN), _RING * np.sin(_TURN), _HEIGHT])
ARRAY = SensorArray.create([f"S{n}" for n in range(SENSORS)], RATE, "mag", 0.1 * AXES, AXES)


def between(start, stop=np.inf):
    return (start <= TIMES) & (stop > TIMES)


def beneath(sensor, depth):
    """The pattern of a small source under a sensor, which reads 1."""
    return (depth / np.linalg.norm(0.1 * AXES - (0.1 - depth) * AXES[sensor], axis=1)) ** 3


def background(restless):
    """Sensor noise; if `restless`, on sensors that drift by 10 pT/s in a room that swings by 1 nT."""
    rng = np.random.default_rng(3)
    samples = NOISE * rng.standard_normal((SENSORS, len(TIMES)))
    drift = 1e-11 * np.sin(rng.uniform(0.5, 1.5, (SENSORS, 1)) * TIMES + rng.random((SENSORS, 1)))
    room = 1e-9 * AXES @ np.sin(np.outer([2.0, 5.0, 9.0], TIMES))
    return samples + restless * (drift + room * rng.normal(1, 0.02, (SENSORS, 1)))


def tone(size):
    return size * np.outer(beneath(20, 0.01), np.sin(600 * (TIMES - 1.1)) * between(1.1, 2))


def changes(samples, size=None):
    chain, size = Chain(ARRAY, [HFC()], monitor=True), size or samples.shape[1]
    starts = range(0, samples.shape[1], size)
    blocks = [b for at in starts for b in chain.process(Block(at, samples[:, at : at + size]))]
    return [(e.kind, e.value, e.sample) for block in blocks for e in block.events]


@pytest.mark.parametrize("restless", [False, True])
def test_a_channel_returns_only_if_its_level_is_unchanged(restless):
    samples = background(restless) + tone(1e-9)
    samples[5] += 3e-11 * between(1.3)
    samples[40] += 2e-10 * between(2.6, 3.1)
    samples[50, 1400] += 2e-10
    samples[50] += 3e-11 * between(4)  # while it is out for the spike
    found = changes(samples)
    assert {name for kind, name, _ in found if kind == "bad"} >= {"S5", "S20", "S40", "S50"}
    last = {name: kind for kind, name, _ in found}
    assert {name for name, kind in last.items() if kind == "bad"} == {"S5", "S50"}


@pytest.mark.parametrize("restless", [False, True])
def test_a_clench_excludes_nothing_but_a_sensor_that_jumps_in_it(restless):
    sections = signal.butter(2, [20, 200], "bandpass", fs=RATE, output="sos")
    course = signal.sosfilt(sections, np.random.default_rng(0).standard_normal(len(TIMES)))
    course *= np.clip((TIMES - 1.05) / 0.04, 0, 1) * between(0, 2)
    samples = (background(restless) + 3e-11 * np.outer(beneath(20, 0.025), course))[:, :1500]
    assert changes(samples) == []
    samples[45, 560:] += 3e-11
    [(kind, name, sample)] = changes(samples)
    assert (kind, name) == ("bad", "S45") and 560 <= sample <= 750
    assert changes(samples, 7) == [(kind, name, sample)]


def test_a_plain_jump_is_excluded_at_its_first_sample():
    samples = background(False)[:, :1000]
    samples[9:12, 777:] += [[2e-11], [-3e-11], [1.5e-11]]
    assert sorted(changes(samples)) == [("bad", name, 777) for name in ("S10", "S11", "S9")]


def test_only_the_noisy_channel_of_a_real_recording_is_excluded_and_for_good(data):
    recording = open_recording(data / "person" / "audvis_raw.fif")
    chain = Chain(recording.array, [SSS(int_order=6)], monitor=True)
    blocks = chain.process(Block(0, recording.read(0, recording.n_samples)))
    assert [(e.kind, e.value) for block in blocks for e in block.events] == [("bad", "MEG 2443")]
