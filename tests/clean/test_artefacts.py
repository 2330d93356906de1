from dataclasses import replace
from functools import cache

import mne
import numpy as np
import pytest
from scipy.signal import butter, sosfiltfilt

import rtmeg
from rtmeg import AMM, HFC, SSS, Block, Chain, DipoleFit, Filter, Head, InputError, SensorArray
from rtmeg.clean.artefacts import Artefacts
from rtmeg.localize.whitening import Covariance
from tests.support import body, scenes
from tests.support.processors import check_processor, feed

TIMES = np.arange(3000) / body.SFREQ
SENSORS = slice(144)


@cache
def person():
    """The background, the heart and the blinks of twelve seconds."""
    rng = np.random.default_rng(1)
    blinks = body.blinks(TIMES, [1.5, 3.2, 5.1, 7.0, 10.5])
    return body.background(TIMES, rng), body.heart(TIMES, rng, 0.7)[0], blinks


def drift():
    return body.drift(TIMES, np.random.default_rng(2))


def run(steps, samples, array=None):
    chain = Chain(array or body.helmet()[1], steps)
    blocks = chain.process(Block(0, samples))
    events = [event for block in blocks for event in block.events]
    return chain, np.hstack([block.data for block in blocks]), events


def decibels(before, after):
    return 20 * np.log10(np.linalg.norm(before) / np.linalg.norm(after))


def reduction(chain, field, rows=SENSORS):
    return decibels(field[rows], chain.operator.apply(field)[rows])


@pytest.fixture(scope="module")
def audvis(data):
    raw = mne.io.read_raw_fif(data / "person" / "audvis_raw.fif", preload=True)
    raw.info["bads"] = ["MEG 2443"]
    return raw


@pytest.mark.parametrize("eog", [False, True])
def test_a_real_person_loses_heartbeats_and_blinks_but_not_a_source(audvis, eog):
    beats = mne.preprocessing.find_ecg_events(audvis)[0][:, 0] - audvis.first_samp
    blink = mne.preprocessing.find_eog_events(audvis)[-1, 0] - audvis.first_samp
    raw = audvis if eog else audvis.copy().drop_channels(["EOG 061"])
    array, samples = rtmeg.array_from_info(raw.info), raw.get_data()
    place, meg = np.array([-0.05, 0.01, 0.07]), array.of_kind("mag", "grad")
    field = scenes.dipole_field(raw.copy().pick("meg").info, place, 100e-9, scenes.SQUID_ORIGIN)
    samples[meg] += np.outer(field, np.sin(2 * np.pi * 27 * raw.times) * (raw.times > 20))
    chain = Chain(array, [*([] if eog else [SSS()]), Artefacts(), Filter(highpass=1.0)])
    blocks = chain.process(Block(0, samples))

    def averages(samples, kind):
        rows = samples[array.picks(kind, bads=array.bads)]
        rows = sosfiltfilt(butter(2, (5, 35), "band", fs=array.sfreq, output="sos"), rows)
        late = beats[(beats > 12 * array.sfreq) & (beats < 20 * array.sfreq)]
        return np.mean([rows[:, beat - 30 : beat + 30] for beat in late], axis=0)

    cleaned = np.hstack([block.data for block in blocks])
    assert decibels(averages(samples, "mag"), averages(cleaned, "mag")) > 14
    deflection = samples[:, blink - 30 : blink + 30] - samples[:, blink - 210 : blink - 150]
    deflection = deflection.mean(axis=1, keepdims=True)
    then = next(block for block in blocks if block.stop > blink)
    assert reduction(then, deflection, array.picks("grad", bads=array.bads)) > 6
    assert reduction(then, deflection, array.picks("eeg")) > 12
    said = [event.value for block in blocks for event in block.events]
    assert any(s.startswith("blink") and s.endswith("EOG 061" if eog else "MEG") for s in said)
    fit = DipoleFit(chain.output, Head(scenes.SQUID_ORIGIN, 0.09), 0.5, 0.5, baseline=(12, 19))
    assert np.median(errors(fit, blocks, 21 * array.sfreq, place)) < 0.004


def errors(fit, blocks, after, place):
    results = [r for block in blocks for r in fit.process(block)]
    found = [r.values for r in results if r.topic == "dipole" and r.sample > after]
    return np.linalg.norm([[v["x"], v["y"], v["z"]] for v in found] - place, axis=1)


@pytest.mark.parametrize(
    "steps",
    [
        lambda: [Artefacts()],
        lambda: [Artefacts(), HFC(2)],
        lambda: [AMM(7), Artefacts(), Filter(highpass=1.0)],
    ],
)
def test_drifting_sensors_anywhere_in_the_chain(steps):
    _, heart, blinks = person()
    chain, _, events = run(steps(), sum(person()) + drift())
    assert reduction(chain, heart) > 25
    assert reduction(chain, blinks) > 8
    assert {(e.kind, e.value[:5]) for e in events} == {("artefacts", k) for k in ("heart", "blink")}


def test_interference_does_not_slip_past_a_later_step():
    room = scenes.far_interference(body.helmet()[0], TIMES)
    chain, _, _ = run([Artefacts(), HFC(2)], sum(person()) + room)
    assert reduction(chain, person()[1]) > 25
    assert reduction(chain, room) > reduction(Chain(body.helmet()[1], [HFC(2)]), room) - 1


def test_only_the_kinds_asked_for_go():
    chain, _, _ = run([Artefacts(["blink"])], sum(person()))
    assert reduction(chain, person()[1]) < 1 < 15 < reduction(chain, person()[2])


def test_the_operator_is_what_is_done_and_offsets_make_no_step():
    samples = sum(person()) + drift()
    chain, cleaned, _ = run([Artefacts()], samples)
    np.testing.assert_allclose(
        np.diff(cleaned[:, -100:]), np.diff(chain.operator.apply(samples[:, -100:])), atol=1e-20
    )
    change = cleaned - samples
    assert np.abs(change).max() < 3 * np.abs(person()[1]).max()  # offsets are 100 times that


def _field(*place):
    return scenes.dipole_field(body.helmet()[0], scenes.ORIGIN + place, 200e-9)


BRAIN_SIGNALS = {
    "none": lambda: (0 * _field(0.05, 0, 0.03), TIMES),
    "both ears at 1 Hz": lambda: (
        _field(0.05, 0, 0.01) - _field(-0.05, 0, 0.01),
        body.pulses(TIMES, range(1, 12), 0.012),
    ),
    "deep at 1 Hz": lambda: (3 * _field(0.015, 0, -0.02), body.pulses(TIMES, range(1, 12), 0.012)),
    "slow, behind both eyes": lambda: (
        _field(0.025, 0.055, -0.02) + _field(-0.025, 0.055, -0.02),
        body.pulses(TIMES, range(1, 12, 2), 0.07),
    ),
    "spike and wave": lambda: (
        2.5 * _field(0.03, 0.05, 0.03),
        body.pulses(TIMES % (1 / 3), [0.05], 0.012)
        - body.pulses(TIMES % (1 / 3), [0.18], 0.05) / 2,
    ),
    "alpha": lambda: (_field(0, -0.06, 0.02), np.sin(63 * TIMES) * (1 + np.sin(2 * TIMES))),
}


@pytest.mark.parametrize("name", BRAIN_SIGNALS)
def test_without_a_heart_or_blinks_nothing_changes(name):
    samples = person()[0] + drift() + np.outer(*BRAIN_SIGNALS[name]())
    _, cleaned, events = run([Artefacts()], samples)
    assert not events
    np.testing.assert_array_equal(cleaned, samples)


def with_lead(course, located=True):
    array = body.helmet()[1]
    positions = np.vstack([array.loc[:, :3], np.full(3, np.nan)]) if located else None
    axes = np.vstack([array.loc[:, 9:], np.full(3, np.nan)]) if located else None
    names, kinds = [*array.names, "ECG"], [*array.kinds, "ecg"]
    return SensorArray.create(names, array.sfreq, kinds, positions, axes), course[None]


def test_a_lead_stands_in_for_positions():
    heart = person()[1]
    array, lead = with_lead(1e8 * heart[0] + 1e-6 * np.sin(300 * TIMES), located=False)
    chain, cleaned, events = run([Artefacts(["heart"])], np.vstack([sum(person()), lead]), array)
    assert reduction(chain, np.vstack([heart, lead])) > 25
    assert events[0].value.endswith("seen in ECG")
    np.testing.assert_array_equal(cleaned[-1:], lead)


def test_a_response_locked_to_the_lead_is_still_the_brains():
    course = body.pulses(TIMES, range(1, 12), 0.012)
    array, lead = with_lead(1e-3 * course)
    samples = np.vstack([person()[0] + np.outer(_field(0.05, 0, 0.03), course), lead])
    assert not run([Artefacts()], samples, array)[2]


def test_an_excluded_channel_reaches_no_other_and_is_cleaned_after_its_return():
    array, samples = body.helmet()[1], sum(person()) + drift()
    chain = Chain(array, [Artefacts(["heart"])])
    before = chain(samples[:, :2100])
    chain.set_bads(["OPM5"])
    broken = samples[:, 2100:].copy()
    broken[5] += 1e-6
    change = np.hstack([before, chain(broken)]) - np.hstack([samples[:, :2100], broken])
    assert np.abs(change).max() < 3 * np.abs(person()[1]).max()
    assert reduction(chain, person()[1], np.delete(np.arange(144), 5)) > 25
    chain.set_bads([])
    chain(samples[:, :2400])
    assert reduction(chain, person()[1], [5]) > 15


def test_block_size_and_gaps():
    array, samples = body.helmet()[1], (sum(person()) + drift())[:, :2400]
    check_processor(lambda array: Chain(array, [Artefacts()]), (array, samples))
    chain = Chain(array, [Artefacts()])
    feed(chain, samples, [], gap=(900, 960))
    assert reduction(chain, person()[1]) > 25


@pytest.mark.parametrize("noise", ["nominal", "before", "after", "file"])
def test_dipoles_allow_for_it(noise, learnt):
    array, blocks = body.helmet()[1], learnt
    settings = {
        "nominal": {},
        "before": {"baseline": (1.0, 4.5)},
        "after": {"baseline": (7.5, 9.5)},
        "file": {"noise_cov": Covariance(array.names, np.cov(person()[0]))},
    }[noise]
    fit = DipoleFit(array, Head(scenes.ORIGIN, 0.08), 0.2, 0.1, **settings)
    assert errors(fit, blocks, 10 * body.SFREQ, scenes.SOURCE).max() < 0.004


@pytest.fixture(scope="module")
def learnt():
    wave = np.sin(2 * np.pi * 20 * TIMES) * (TIMES > 9.6)
    source = np.outer(scenes.dipole_field(body.helmet()[0], scenes.SOURCE), wave)
    chain = Chain(body.helmet()[1], [Artefacts(), Filter(highpass=1.0)])
    return chain.process(Block(0, sum(person()) + source))


def test_eeg_alone_loses_its_blinks(audvis):
    raw = audvis.copy().pick(["eeg", "eog"])
    blink = mne.preprocessing.find_eog_events(raw)[-1, 0] - raw.first_samp
    samples = raw.get_data()
    cleaned = run([Artefacts(["blink"])], samples, rtmeg.array_from_info(raw.info))[1]
    assert decibels(*(x[:-1, blink] - x[:-1, blink - 180] for x in (samples, cleaned))) > 12


def test_flat_channels_and_a_glitch_are_survived():
    assert not run([Artefacts()], np.zeros((153, 1500)))[2]
    samples = sum(person())
    samples[:, 400:420] = np.nan
    samples[7, 900:] += 1e-9
    assert reduction(run([Artefacts()], samples)[0], person()[1]) > 20


def test_what_it_cannot_do_is_refused():
    array = body.helmet()[1]
    with pytest.raises(InputError, match="or both"):
        Artefacts(["muscle"])
    with pytest.raises(InputError, match="80 samples a second"):
        Chain(replace(array, sfreq=50.0), [Artefacts()])
    with pytest.raises(InputError, match="positions or an EOG lead"):
        Chain(with_lead(TIMES, located=False)[0], [Artefacts()])
    with pytest.raises(InputError, match="no MEG"):
        Chain(SensorArray.create(["Fp1", "Fp2"], 250.0, "eeg"), [Artefacts()])
