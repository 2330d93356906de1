import numpy as np
import pytest
from scipy import signal

from rtmeg import Block, Chain, Filter, Flag, Result, SensorArray, array_from_info, open_recording
from rtmeg.analyses.feedback.features import dipole_amplitude
from rtmeg.sensors.operator import Operator
from tests.support import scenes

BETA = 'channels = ["a", "b"]\nband = [15, 25]\n'


def burst(rate, band, start, seed, signals=1):
    """Seven seconds that are silent but for one second of noise in a band."""
    sections = signal.butter(6, band, "bandpass", fs=rate, output="sos")
    noise = np.random.default_rng(seed).standard_normal((signals, 7 * rate))
    return signal.sosfilt(sections, noise * (np.arange(7 * rate) // rate == start))


def scene(rate, rhythm=(16, 24), mains=0.0):
    """Two channels, with a true rhythm in second 3 and muscle in second 5."""
    samples = np.random.default_rng(0).standard_normal((2, 7 * rate))
    samples += 10 * burst(rate, rhythm, 3, 1) + 5 * burst(
        rate, (15, min(220, 0.47 * rate)), 5, 2, 2
    )
    for harmonic in range(1, 5):
        samples += 100 * np.sin(2 * np.pi * harmonic * mains * np.arange(7 * rate) / rate)
    return 1e-13 * samples


def reasons(build, keys, array, samples, steps=()):
    chain = Chain(array, steps)
    feedback = build("[feedback]\n" + keys, chain.output)
    results = [r for block in chain.process(Block(0, samples)) for r in feedback.process(block)]
    assert all(bool(r.flags) == bool(r.values["withheld"]) for r in results)
    times = np.array([r.sample for r in results]) / array.sfreq
    return times, np.array([r.values["withheld"] for r in results])


def assert_only_the_muscle_is_withheld(times, words):
    assert set(words[(times > 5.15) & (times < 6.1)]) == {"muscle"}
    assert set(words[(times > 1.6) & (times < 5)]) == {""}


@pytest.mark.parametrize(
    ("keys", "rate", "more", "lowpass"),
    [
        (BETA, 250, {}, None),
        (BETA, 1200, {"mains": 59.97}, None),
        (BETA, 500, {"mains": 50.02}, 40.0),
        (BETA + 'feature = "power"\nhop = 0.3', 500, {}, None),
        (BETA + 'feature = "ratio"\nover = [4, 8]', 500, {}, None),
        (
            'feature = "laterality"\nchannels = ["a"]\nagainst = ["b"]\nband = [15, 25]',
            500,
            {},
            None,
        ),
        ('channels = ["a"]\nband = [60, 110]', 1000, {"rhythm": (60, 110)}, None),
        ('feature = "synchrony"', 500, {}, None),
        (BETA + 'feature = "coherence"', 500, {}, None),
    ],
)
def test_muscle_is_withheld_and_a_rhythm_is_not(build, keys, rate, more, lowpass):
    steps = [Filter(lowpass=lowpass)] if lowpass else []
    array = SensorArray.create("ab", rate)
    assert_only_the_muscle_is_withheld(*reasons(build, keys, array, scene(rate, **more), steps))


@pytest.mark.parametrize("keys", ["band = [15, 25]", 'feature = "dipole"\nradius = 0.02'])
def test_muscle_is_withheld_from_features_in_the_head(build, keys):
    info = scenes.plain_helmet(20, sfreq=500.0)
    samples = scenes.sensor_noise(info, 3500, np.random.default_rng(0))
    field = scenes.dipole_field(info, scenes.SOURCE)[:, None]
    samples += field * burst(500, (16, 24), 3, 1)
    samples += 2e-12 * (field != 0) * burst(500, (15, 220), 5, 2, len(samples))
    keys += f"\nposition = {scenes.SOURCE.tolist()}\n[head]\norigin = {scenes.ORIGIN.tolist()}"
    assert_only_the_muscle_is_withheld(*reasons(build, keys, array_from_info(info), samples))


def test_feedback_returns_after_muscle_and_the_check_can_be_turned_off(build):
    array = SensorArray.create("ab", 500)
    times, words = reasons(build, BETA, array, scene(500))
    assert set(words[times > 6.5]) == {""}
    assert set(reasons(build, BETA + "muscle = false", array, scene(500))[1]) == {""}


def test_the_description_says_when_muscle_cannot_be_seen(build):
    def blind(rate, **more):
        array = SensorArray.create("ab", rate, **more)
        return "muscle cannot be seen" in build("[feedback]\n" + BETA, array).describe()

    assert blind(500, lowpass=30.0) and blind(100)
    assert not blind(500, lowpass=40.0) and not blind(160)


@pytest.mark.parametrize(
    ("rate", "keys"),
    [(1000, {"highpass": 0.1, "notch": 50.0}), (500, {"lowpass": 20.0}), (100, {"highpass": 1.0})],
)
def test_one_stuck_sensor_is_withheld_behind_filters(build, rate, keys):
    samples = 1e-13 * np.random.default_rng(0).standard_normal((2, 6 * rate))
    samples += 1e-11 * np.sin(np.arange(6 * rate) / rate)
    samples[0, 4 * rate :] = samples[0, 4 * rate]
    times, words = reasons(build, BETA, SensorArray.create("ab", rate), samples, [Filter(**keys)])
    assert set(words[(times > 1.5) & (times < 4)]) == {""}
    assert set(words[times > 4.4]) == {"flat signal"}


def test_a_real_recording_is_not_withheld(build, data):
    recording = open_recording(data / "person" / "audvis_raw.fif")
    keys, samples = (
        'channels = ["MEG 04?1"]\nband = [15, 25]',
        recording.read(0, recording.n_samples),
    )
    assert set(reasons(build, keys, recording.array, samples)[1]) == {""}


@pytest.mark.parametrize(("rule", "words"), [("zscore", "level shifted"), ("percentile", "")])
def test_shifted_synchrony_is_withheld_unless_the_threshold_follows(build, rule, words):
    text = f'[feedback]\nfeature = "synchrony"\n[feedback.protocol]\nrule = "{rule}"\n'
    text += 'blocks = [["baseline", 2], ["training", 9]]\n[mvar]\ncomponents = 2'
    feedback = build(text, SensorArray.create("abc", 250))
    samples = np.random.default_rng(0).standard_normal((3, 1500))
    feedback(samples[:, :750])
    results = feedback.process(Block(750, samples[:, 750:], operator=Operator((), ("c",))))
    assert results[-1].values["withheld"] == words


def test_the_dipole_feature_ignores_what_the_fit_says_of_itself(build):
    feature = dipole_amplitude(build("[mvar]", SensorArray.create("ab", 250)), np.zeros(3), 0.01)
    values = dict.fromkeys(("x", "y", "z", "qy", "qz"), 0.0) | {"qx": 2e-9}
    verdicts = Flag.NO_SOURCE | Flag.TWO_SOURCES | Flag.MISFIT | Flag.UNCERTAIN
    feature.hear(Result("dipole", 5, values, verdicts | Flag.GAP))
    assert feature(np.empty((2, 0)), 5, ()) == (2e-9, Flag.GAP)
