import mne
import numpy as np
import pytest
from mne.preprocessing import maxwell_filter

from rtmeg import SSS, Block, Chain, Event, Filter, InputError, array_from_info
from rtmeg.models.systems import read_calibration, read_cross_talk
from tests.support import scenes
from tests.support.processors import small_scene

ORIGIN = (0.0, 0.013, -0.006)


@pytest.fixture(scope="module")
def raw(data):
    path = data / "squid" / "vectorview_empty_room_raw.fif"
    return mne.io.read_raw_fif(path, allow_maxshield="yes").pick("meg").load_data()


def signal_to_difference(ours, theirs):
    return np.median(np.linalg.norm(theirs, axis=1) / np.linalg.norm(theirs - ours, axis=1))


def maxfilter(data, name):
    return mne.io.read_raw_fif(data / "squid" / f"maxfilter_{name}_raw_sss.fif").get_data("meg")


def clean(raw, samples=None, origin=ORIGIN, **settings):
    chain = Chain(array_from_info(raw.info), [SSS(origin, **settings)])
    return chain(raw.get_data() if samples is None else samples)


def test_plain_matches_maxfilter(raw, data):
    assert signal_to_difference(clean(raw, regularize=False), maxfilter(data, "plain")) >= 250


def test_fine_calibration_matches_maxfilter(raw, data):
    ours = clean(
        raw, regularize=False, calibration=read_calibration(data / "squid" / "sss_cal_3053.dat")
    )
    assert signal_to_difference(ours, maxfilter(data, "finecal")) >= 105


def test_the_temporal_operator_matches_maxfilter_on_the_same_window(raw, data):
    # Played in a loop, every window holds the samples that MaxFilter had.
    ours = clean(raw, np.tile(raw.get_data(), 3), regularize=False, window=raw.n_times / 1200)
    assert signal_to_difference(ours[:, -raw.n_times :], maxfilter(data, "st1")) >= 190


def test_regularisation_bad_channels_and_cross_talk_match_mne(raw, data):
    raw, cross_talk = raw.copy(), data / "squid" / "ct_sparse.fif"
    raw.info["bads"] = ["MEG0113", "MEG2641"]
    theirs = maxwell_filter(raw, ORIGIN, coord_frame="meg", cross_talk=cross_talk).get_data()
    samples = raw.get_data()
    samples[raw.ch_names.index("MEG0113")] = np.nan
    ours = clean(raw, samples, cross_talk=read_cross_talk(cross_talk))
    assert (np.linalg.norm(ours - theirs, axis=1) < 1e-8 * np.linalg.norm(theirs, axis=1)).all()


def test_axial_gradiometers_match_mne(data):
    raw = mne.io.read_raw_fif(data / "squid" / "ctf_references_raw.fif", preload=True)
    raw.apply_gradient_compensation(0)
    origin, picks = (0.0, 0.0, 0.04), mne.pick_types(raw.info, meg=True, ref_meg=False)
    ours = clean(raw, origin=origin, regularize=False)[picks]
    basis = mne.preprocessing.compute_maxwell_basis(
        raw.info, origin, regularize=None, ignore_ref=True, bad_condition="ignore"
    )[0]
    basis /= np.linalg.norm(basis, axis=0)
    theirs = basis[:, :80] @ np.linalg.lstsq(basis, raw.get_data(picks))[0][:80]
    assert signal_to_difference(ours, theirs) > 1e4


def test_with_calibration_lead_fields_are_those_of_ideal_sensors(raw, data):
    array, calibration = (
        array_from_info(raw.info),
        read_calibration(data / "squid" / "sss_cal_3053.dat"),
    )
    calibrated = Chain(array, [SSS(ORIGIN, regularize=False, calibration=calibration)])
    plain = Chain(array, [SSS(ORIGIN, regularize=False)])
    fields = raw.get_data()[:, :5]
    assert (
        signal_to_difference(calibrated.operator.apply(fields), plain.operator.apply(fields)) > 1e6
    )


def test_causal_tsss_is_as_good_as_offline_under_a_jaw_artefact(data):
    info = mne.pick_info(scenes.real_helmet(data), np.arange(192))
    rng, times = np.random.default_rng(3), np.arange(12_000) / 1000
    brain = np.outer(scenes.dipole_field(info, scenes.SOURCE), np.sin(2 * np.pi * 20 * times))
    jaw = scenes.magnet_field(info, np.array([0.02, 0.07, -0.1]), np.array([1.0, 0.3, 0.5]))
    chewing = np.convolve(rng.standard_normal(len(times)), np.hanning(60), "same")
    artefact = np.outer(jaw * 200e-12 / np.abs(jaw).max(), chewing / chewing.std())
    raw = mne.io.RawArray(brain + artefact + scenes.sensor_noise(info, len(times), rng), info)
    offline = maxwell_filter(raw, scenes.ORIGIN, st_duration=4.0, bad_condition="ignore").get_data()
    causal, spatial = (clean(raw, origin=scenes.ORIGIN, window=window) for window in (4.0, None))

    def error(cleaned):
        return np.linalg.norm((cleaned - brain)[:, 5000:])

    assert error(causal) <= 1.25 * error(offline)
    assert error(spatial) > 5 * error(causal)
    assert (causal * brain)[:, 5000:].sum() / (brain**2)[:, 5000:].sum() == pytest.approx(
        1, abs=0.1
    )


def test_the_temporal_step_adds_no_delay():
    array, samples = small_scene()
    samples = samples[:, :1501]
    changed = samples.copy()
    changed[:, 1500:] *= 2
    chains = [Chain(array, [SSS(window=1.0)]) for _ in range(2)]
    before, after = chains[0](samples), chains[1](changed)
    np.testing.assert_array_equal(before[:, :1500], after[:, :1500])
    at_once = chains[0].operator.apply(samples[:, 1500:])
    np.testing.assert_allclose((after - before)[:, 1500:], at_once, atol=1e-20)


def test_a_channel_marked_bad_is_left_out_from_that_sample_on():
    array, samples = small_scene()
    spoilt = samples.copy()
    spoilt[5, 1000:] = 1e-6
    event = Event(1000, "bad", "OPM5", source="operator")
    outputs = [
        Chain(array, [SSS(window=1.0)]).process(Block(0, x, (event,))) for x in (samples, spoilt)
    ]
    for a, b in zip(*outputs, strict=True):
        np.testing.assert_allclose(b.data, a.data, atol=1e-17)
        assert b.operator.bads == (("OPM5",) if b.start >= 1000 else ())


def test_too_few_sensors_are_refused():
    with pytest.raises(InputError, match=r"95 terms, but only 69 good channels.*lower the orders"):
        Chain(array_from_info(scenes.plain_helmet(20)), [SSS()])


def test_a_window_too_short_for_band_limited_data_is_refused():
    with pytest.raises(InputError, match="would remove brain signal"):
        Chain(small_scene()[0], [Filter(lowpass=20.0), SSS(window=2.0)])
