"""The methods that MNE has too, on real evoked responses and on the user's forward solutions."""

from dataclasses import replace

import mne
import numpy as np
import pytest

from rtmeg import (
    Head,
    InputError,
    SourceSpace,
    array_from_info,
    estimate_sources,
    read_covariance,
    read_forward,
)
from rtmeg.analyses.dipole.scan import DipoleScan
from rtmeg.jobs.job import job_for_recording
from rtmeg.jobs.offline import process
from rtmeg.sensors.operator import Operator
from tests.support import eeg, scenes
from tests.support.running import positions, table, write

HEAD = Head(np.array([-0.004, 0.016, 0.052]), 0.07)


@pytest.fixture(scope="module")
def real(data, tmp_path_factory):
    evoked = mne.read_evokeds(data / "squid" / "vectorview-ave.fif.gz", 0, (None, 0)).pick("meg")
    evoked.nave = 1
    array = array_from_info(evoked.info)
    grid = SourceSpace.grid(array, HEAD, 0.014)
    normals = np.tile([0.0, 0.0, 1.0], (len(grid), 1))
    source = mne.setup_volume_source_space(pos={"rr": grid.positions, "nn": normals})
    sphere = mne.make_sphere_model(HEAD.origin, None)
    path = tmp_path_factory.mktemp("forward") / "grid-fwd.fif"
    mne.make_forward_solution(evoked.info, None, source, sphere, eeg=False).save(path)
    noise = data / "squid" / "vectorview-cov.fif"
    keys = {"space": read_forward(path, array), "noise_cov": read_covariance(noise)}
    return evoked, array, mne.read_forward_solution(path), mne.read_cov(noise), keys, path


def assert_close(ours, theirs):
    assert np.abs(ours - theirs).max() < 1e-4 * np.abs(theirs).max()


@pytest.mark.parametrize("method", ["MNE", "dSPM", "sLORETA"])
def test_linear_methods(real, method):
    evoked, array, forward, noise, keys, _ = real
    inverse = mne.minimum_norm.make_inverse_operator(evoked.info, forward, noise, depth=0.8)
    theirs = mne.minimum_norm.apply_inverse(evoked, inverse, 1 / 9, method).data
    at = evoked.time_as_index(0.09)[0]
    assert_close(
        estimate_sources(evoked.data[:, [at]], array, method.lower(), **keys).data, theirs[:, at]
    )
    whole = estimate_sources(evoked.data, array, method.lower(), denoise=False, **keys)
    assert_close(whole.data, np.sqrt((theirs**2).mean(axis=1)))


def test_lcmv(real):
    evoked, array, forward, noise, keys, _ = real
    covariance = mne.Covariance(np.cov(evoked.data), evoked.ch_names, [], evoked.info["projs"], 999)
    filters = mne.beamformer.make_lcmv(
        evoked.info, forward, covariance, 0.05, noise, pick_ori="max-power", reduce_rank=True
    )
    theirs = mne.beamformer.apply_lcmv(evoked, filters).data
    assert_close(
        estimate_sources(evoked.data, array, "lcmv", **keys).data, np.sqrt((theirs**2).mean(axis=1))
    )


def test_rap_music(real):
    evoked, array, forward, noise, keys, _ = real
    evoked = evoked.copy().crop(0.05, 0.15)
    theirs = [d.pos[0] for d in mne.beamformer.rap_music(evoked, forward, noise, n_dipoles=2)]
    rows = estimate_sources(evoked.data, array, "rap_music", sources=2, **keys).values["rows"]
    ours = [[row[axis] for axis in "xyz"] for row in rows]
    np.testing.assert_allclose(sorted(ours), sorted(map(list, theirs)), atol=1e-6)


def test_a_forward_solution_that_does_not_match_is_refused(real):
    _, array, *_, path = real
    moved, turned = array.dev_head.copy(), array.loc.copy()
    moved[2, 3] += 0.012
    turned[4, 9:] *= -1
    for changes, cause in [
        ({"names": ("OTHER", *array.names[1:])}, "lacks the stream's OTHER"),
        ({"dev_head": moved}, "up to 12.0 mm apart"),
        ({"dev_head": None}, "stream has none"),
        ({"loc": turned}, f"other positions or axes than the stream for {array.names[4]}"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_forward(path, replace(array, **changes))


def test_a_compensated_forward_solution_is_not_compensated_twice(data, tmp_path):
    info = mne.io.read_info(data / "squid" / "ctf_references_raw.fif")
    source = mne.setup_volume_source_space(pos={"rr": 0.03 * np.eye(3) + 0.02, "nn": np.eye(3)})
    forward = mne.make_forward_solution(
        info, None, source, mne.make_sphere_model(head_radius=None), eeg=False
    )
    forward.save(tmp_path / "a-fwd.fif")
    array = array_from_info(info)
    space = read_forward(tmp_path / "a-fwd.fif", array)
    seen = Operator.as_recorded(array).apply(space.lead.reshape(len(array), -1))
    assert_close(seen[array.find(forward.ch_names)], forward["sol"]["data"])


def test_a_cortex_and_a_bem_from_file_to_saved_estimate(tmp_path):
    surfaces = tmp_path / "s" / "surf"
    surfaces.mkdir(parents=True)
    points, triangles, unit = eeg.folded_mesh(400, 26.0)
    for side, x in (("lh", -30), ("rh", 30)):
        mne.write_surface(surfaces / f"{side}.white", points + np.array([x, 0, 55]), triangles)
        mne.write_surface(surfaces / f"{side}.sphere", 100 * unit, triangles)
    source = mne.setup_source_space("s", "all", subjects_dir=tmp_path, add_dist=False)
    (tmp_path / "s" / "bem").mkdir()
    _, triangles, unit = eeg.folded_mesh(300, 1.0)
    skull = unit * [78, 85, 75] + [0, 0, 40]
    mne.write_surface(tmp_path / "s" / "bem" / "inner_skull.surf", skull, triangles)
    model = mne.make_bem_model("s", None, [0.3], tmp_path)
    model[0]["tris"] = model[0]["tris"].astype(int)  # MNE's compiled code needs the native order
    bem = mne.make_bem_solution(model)
    info = scenes.squid_info(100.0)
    forward = mne.make_forward_solution(info, None, source, bem, eeg=False)
    forward.save(tmp_path / "a-fwd.fif")
    fixed = mne.convert_forward_solution(forward, force_fixed=True)
    index = int(np.linalg.norm(fixed["sol"]["data"][:, 400:], axis=0).argmax()) + 400
    samples = np.outer(fixed["sol"]["data"][:, index], 20e-9 * np.cos(np.arange(100)))
    samples += scenes.sensor_noise(info, 100, np.random.default_rng(0), 3e-15)
    mne.io.RawArray(samples, info).save(tmp_path / "a_raw.fif")
    keys = 'forward = "a-fwd.fif"\nwindow = 0.2\nhop = 0.2\nfixed = true\n'
    config = write(
        tmp_path / "c.toml", f"[dipole]\n{keys}[imaging]\n{keys}save = true\nmethod = 'rap_music'"
    )
    process(job_for_recording(tmp_path / "a_raw.fif", config), tmp_path / "out")
    estimate = mne.read_source_estimate(tmp_path / "out" / "sources")
    np.testing.assert_allclose(estimate.times, 0.19 + 0.2 * np.arange(5), atol=1e-6)
    assert [len(v) for v in estimate.vertices] == [400, 400]
    assert set(estimate.data.argmax(axis=0)) == {index}
    noise = mne.make_ad_hoc_cov(info)
    inverse = mne.minimum_norm.make_inverse_operator(info, forward, noise, fixed=True)
    theirs = mne.minimum_norm.apply_inverse(mne.EvokedArray(samples[:, :1], info), inverse).data
    array = array_from_info(info)
    space = read_forward(tmp_path / "a-fwd.fif", array, fixed=True)
    assert_close(
        estimate_sources(samples[:, :1], array, "dspm", space=space).data, np.abs(theirs[:, 0])
    )
    dipoles, sources = (table(tmp_path / "out" / name) for name in ("dipoles.tsv", "sources.tsv"))
    for found in (dipoles, sources[sources["rank"] == 1]):
        np.testing.assert_allclose(positions(found) - fixed["source_rr"][index], 0, atol=1e-6)
    moment = np.array([dipoles[-1][f"q{axis}"] for axis in "xyz"])
    assert abs(moment @ fixed["source_nn"][index]) == pytest.approx(20e-9 / 2**0.5, rel=0.05)


def test_eeg_through_three_shells_whatever_its_reference():
    info, place = eeg.cap_info(64), np.array([0.03, -0.02, 0.05])
    array = array_from_info(info)
    space = SourceSpace.grid(array, spacing=0.01)
    ours, theirs = space.lead[:, ::40], eeg.three_shell_lead(info, space.positions[::40])
    # MNE approximates the series by three dipoles.
    assert np.linalg.norm(ours - ours.mean(axis=0) - theirs) < 0.01 * np.linalg.norm(theirs)
    samples = np.outer(eeg.three_shell_lead(info, [place])[:, 0] @ [2e-8, 0, 3e-8], np.ones(5))
    samples += 1e-4 - samples[7]
    best = estimate_sources(samples, array, "rap_music", space=space).values["rows"][0]
    [dipole] = DipoleScan(array, space, window=0.02)(samples)
    for found in (best, dipole.values):
        np.testing.assert_allclose([found[axis] for axis in "xyz"], place, atol=1e-6)
    assert dipole.values["qz"] == pytest.approx(3e-8, rel=0.02)
