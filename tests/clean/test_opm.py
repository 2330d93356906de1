from dataclasses import replace

import mne
import numpy as np
import pytest
from scipy.io import loadmat

from rtmeg import (
    AMM,
    HFC,
    SSS,
    Block,
    Chain,
    InputError,
    ReferenceRegression,
    SensorArray,
    VendorCompensation,
    array_from_info,
    open_recording,
)
from rtmeg.clean.shielding import shielding_db
from rtmeg.models.geometry import read_geometry
from rtmeg.physics.spheroids import Spheroid, fit_spheroid, internal_potentials
from rtmeg.sensors.geometry import place
from tests.support import scenes
from tests.support.processors import check_processor, small_scene


@pytest.mark.parametrize("step", [HFC, lambda: AMM(8, window=1.0)])
def test_shared_behaviour(step):
    check_processor(lambda array: Chain(array, [step()], monitor=True))


def test_hfc_equals_fieldtrips_projector(data):
    grad = loadmat(data / "opm" / "fil_hfc_l1.mat", simplify_cells=True)["data"]["grad"]
    array = place(
        SensorArray.create(grad["label"], 6000),
        read_geometry(data / "opm" / "fil_positions.tsv"),
        {},
    )
    np.testing.assert_allclose(Chain(array, [HFC(1)])(np.eye(68)), grad["tra"], atol=1e-3)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_hfc_equals_mnes_projector(data, order):
    raw = mne.io.RawArray(np.eye(192), mne.pick_info(scenes.real_helmet(data), np.arange(192)))
    ours = Chain(array_from_info(raw.info), [HFC(order)])(np.eye(192))
    theirs = (
        raw.add_proj(mne.preprocessing.compute_proj_hfc(raw.info, order)).apply_proj().get_data()
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-6)


def test_spheroidal_terms_solve_laplaces_equation():
    spheroid, point = Spheroid(np.zeros(3), np.eye(3), 0.06), np.array([0.05, 0.04, 0.07])
    around = internal_potentials(
        point + 2e-5 * np.vstack([np.eye(3), -np.eye(3), np.zeros(3)]), spheroid, 9
    )
    second = around[:3] + around[3:6] - 2 * around[6]
    assert (np.abs(second.sum(axis=0)) < 1e-3 * np.abs(second).max(axis=0)).all()
    fitted = fit_spheroid(small_scene()[0].loc[:144, :3], np.zeros(3))
    assert abs(fitted.frame[2, 1]) > 0.99


def test_amm_removes_interference_keeps_the_brain_and_adds_no_noise(data):
    info = mne.pick_info(scenes.real_helmet(data), np.arange(192))
    array, times = array_from_info(info), np.arange(4000) / 1000
    operator, brain = Chain(array, [AMM()])(np.eye(192)), scenes.dipole_field(info, scenes.SOURCE)
    interference = scenes.far_interference(info, times)
    assert shielding_db(array, interference, operator @ interference) > 50
    assert brain @ operator @ brain / (brain @ brain) > 0.8
    assert np.linalg.norm(operator, 2) == pytest.approx(1)
    jaw = np.outer(
        scenes.magnet_field(info, np.array([0.02, 0.07, -0.1]), np.array([1e-7, 0, 0])),
        np.sin(17 * times),
    )
    rhythm = np.outer(brain, np.sin(2 * np.pi * 20 * times))
    samples = rhythm + jaw + scenes.sensor_noise(info, 4000, np.random.default_rng(0))
    spatial, temporal = (
        Chain(array, [AMM(window=w)])(samples)[:, 2200:] - rhythm[:, 2200:] for w in (None, 2.0)
    )
    # Offline, the residual's leading waveform is projected out of the whole recording.
    internal = operator @ samples
    waveform = np.linalg.svd(Chain(array, [HFC(2)])(samples) - internal, full_matrices=False)[2][0]
    offline = internal - np.outer(internal @ waveform, waveform) - rhythm
    assert temporal.std() < 1.25 * offline.std() < 0.25 * spatial.std()
    assert (temporal * rhythm[:, 2200:]).sum() / (rhythm[:, 2200:] ** 2).sum() > -0.2


@pytest.mark.parametrize("grade", [0, 1, 2, 3])
def test_vendor_grades_equal_mnes(data, grade):
    raw = mne.io.read_raw_fif(data / "squid" / "ctf_references_raw.fif", preload=True)
    chain = Chain(array_from_info(raw.info), [VendorCompensation(grade)])
    ours = chain(raw.get_data())
    np.testing.assert_allclose(
        ours, raw.apply_gradient_compensation(grade).get_data(), rtol=1e-6, atol=1e-18
    )
    assert chain.output.grade == grade


def test_steps_that_do_not_suit_the_array_are_refused():
    with pytest.raises(InputError, match="no vendor weights"):
        Chain(small_scene()[0], [VendorCompensation()])
    with pytest.raises(InputError, match="107 terms, but only 69"):
        Chain(array_from_info(scenes.plain_helmet(20)), [AMM()])


FAULTS = {
    "flat": lambda x: np.full(len(x), x[0]),
    "railed": lambda x: np.clip(x, *np.percentile(x, [35, 65])),
    "noisy": lambda x: x + 5e-12 * np.random.default_rng(0).standard_normal(len(x)),
    "jump": lambda x: x + 1e-10,
    "non-finite": lambda x: x * np.nan,
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_failing_sensor_is_found_and_does_not_smear(fault):
    array, samples = small_scene()
    spoilt = samples.copy()
    spoilt[7, 1000:] = FAULTS[fault](samples[7, 1000:])

    def cleaned(data, array):
        # A glide would remember the fits from before the exclusion.
        steps = [ReferenceRegression(1.0, steady=False), SSS(scenes.ORIGIN)]
        blocks = Chain(array, steps, monitor=True).process(Block(0, data))
        return np.hstack([b.data for b in blocks]), [event for b in blocks for event in b.events]

    (ours, [event]), (ideal, none) = (
        cleaned(spoilt, array),
        cleaned(samples, replace(array, bads=("OPM7",))),
    )
    assert (event.kind, event.value, none) == ("bad", "OPM7", [])
    assert 1000 <= event.sample <= (1375 if fault == "noisy" else 1005)
    np.testing.assert_allclose(ours[:144, event.sample :], ideal[:144, event.sample :], atol=1e-17)


def test_a_sensor_that_is_flat_from_the_start_is_found_and_returns_when_it_works():
    info = scenes.plain_helmet(sfreq=500.0)
    samples = scenes.opm_scene(info, 7.0)[0]
    samples[3, :500] = 0
    blocks = Chain(array_from_info(info), [HFC()], monitor=True).process(Block(0, samples))
    events = [(e.kind, e.value, e.source) for b in blocks for e in b.events]
    assert events == [("bad", "OPM3", "clean: flat"), ("good", "OPM3", "clean: recovered")]


@pytest.mark.parametrize(
    "name",
    [
        "squid/vectorview_empty_room_raw.fif",
        "squid/ctf_references_raw.fif",
        "opm/20220623_095714.cMEG",
    ],
)
def test_healthy_real_recordings_raise_no_finding(data, name):
    recording = open_recording(data / name)
    array = recording.array
    if not array.located.any():
        array = place(array, read_geometry(data / "opm" / "20220623_095714_positions.tsv"), {})
    chain = Chain(array, [SSS(int_order=6)], monitor=True)
    assert [
        e for b in chain.process(Block(0, recording.read(0, recording.n_samples))) for e in b.events
    ] == []
