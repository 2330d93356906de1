import os
import subprocess
import sys
from dataclasses import replace

import mne
import numpy as np
import pytest
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from rtmeg.analyses.dipole import refine
from rtmeg.anatomy.conductor import read_conductor
from rtmeg.anatomy.fields import Fields
from rtmeg.anatomy.surface import Surface, moved
from rtmeg.config.model import Config
from rtmeg.config.sensors import HeadSettings
from rtmeg.errors import InputError
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.info import info_from_array
from rtmeg.sensors.operator import Operator
from rtmeg.stream.block import Block

CENTRE = np.array([0.0, 0.01, 0.05])


def ball(count):
    z, turn = 1 - (2 * np.arange(count) + 1) / count, 2.39996 * np.arange(count)
    points = np.column_stack(
        [np.sqrt(1 - z * z) * np.cos(turn), np.sqrt(1 - z * z) * np.sin(turn), z]
    )
    triangles = ConvexHull(points).simplices
    inward = np.linalg.det(points[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    return Surface(points, triangles)


def mne_lead(info, trans, bem, points):
    to_mri = mne.read_trans(trans)["trans"] if trans else np.eye(4)
    places = {"rr": moved(to_mri, points), "nn": np.tile([0.0, 0, 1], (len(points), 1))}
    forward = mne.make_forward_solution(info, trans, mne.setup_volume_source_space(pos=places), bem)
    return forward["sol"]["data"].reshape(-1, len(points), 3)


def test_opms_and_electrodes_on_three_layers_agree_with_mne(tmp_path):
    unit, egg = ball(120), np.array([0.075, 0.095, 0.085])
    layers = [
        {"id": code, "sigma": sigma, "coord_frame": 5, "np": 120, "ntri": 236}
        | {"rr": CENTRE + size * egg * unit.points, "tris": unit.triangles}
        for code, sigma, size in ((4, 0.3, 1.0), (3, 0.006, 0.92), (1, 0.3, 0.84))
    ]
    mne.write_bem_surfaces(tmp_path / "three-bem.fif", layers)
    around = ball(40).points[:24]
    positions = CENTRE + egg * np.vstack([1.1 * around, around])
    axes = np.random.default_rng(0).normal(size=(48, 3))
    kinds, names = ["mag"] * 24 + ["eeg"] * 24, [f"S{n}" for n in range(48)]
    vector = SensorArray.create(names, 100, kinds, positions, axes, dev_head=np.eye(4))
    vector.loc[24:, 3:] = 0
    conductor, points = read_conductor(tmp_path / "three-bem.fif"), CENTRE + 0.04 * ball(9).points
    solution = mne.make_bem_solution(layers)
    for array in (vector, vector.with_bias([1e-5, 2e-5, -4e-5])):
        ours = Fields(conductor, array, array.of_kind("eeg"))(points).transpose(2, 0, 1)
        theirs = mne_lead(info_from_array(array), None, solution, points)
        for rows in (slice(24), slice(24, None)):
            assert np.linalg.norm(ours[rows] - theirs[rows]) < 1e-3 * np.linalg.norm(theirs[rows])
    mne.write_trans(tmp_path / "x-trans.fif", mne.transforms.Transform("head", "mri"))
    files = {"bem": tmp_path / "three-bem.fif", "trans": tmp_path / "x-trans.fif"}
    scan = build("dipole", array, files, sensors="eeg", window=0, hop=0)
    found = [result.values for result in scan(1e-8 * theirs[:, :, 0].astype(float))]
    assert np.linalg.norm(columns(found, "x y z") - points, axis=1).max() < 0.004
    with pytest.raises(InputError, match="EEG needs a head model of three layers"):
        Fields(conductor.for_meg(), vector, vector.of_kind("eeg"))


def test_a_freesurfer_surface_is_solved_by_mnes_compiled_code_too(tmp_path):
    """That code, which users run, refuses the byte order of FreeSurfer's files."""
    path, unit = tmp_path / "inner_skull.surf", ball(60)
    mne.write_surface(path, 80 * unit.points, unit.triangles)
    script = "import sys, pathlib, numpy; from rtmeg.anatomy.conductor import read_conductor\n"
    script += "numpy.save(sys.argv[2], read_conductor(pathlib.Path(sys.argv[1])).solution())"
    env = os.environ | {"MNE_USE_NUMBA": "true", "RTMEG_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", script, path, tmp_path / "s.npy"], env=env, check=True)
    assert np.allclose(np.load(tmp_path / "s.npy"), read_conductor(path).solution(), atol=1e-6)


def test_heights_over_a_ball_are_those_over_its_sphere():
    points = np.random.default_rng(0).normal(size=(300, 3))
    heights = ball(800).heights(points)
    assert np.abs(heights - (np.linalg.norm(points, axis=1) - 1)).max() < 0.006


def test_freesurfers_surface_thins_to_the_mesh_that_mne_makes(data):
    fine, coarse = (
        read_conductor(data / "person" / n).skull for n in ("inner_skull.surf", "bem.fif")
    )
    thinned = fine.coarser()
    assert thinned.closed and np.allclose(thinned.points, fine.points[:642])
    assert np.allclose(Surface(coarse.points, thinned.triangles).areas, coarse.areas, atol=1e-12)


@pytest.fixture(scope="module")
def simulated(info, array, files):
    """Dipoles 12 to 20 mm under the skull that point anywhere, and their fields by MNE."""
    skull = read_conductor(files["bem"]).skull
    skull = skull.through(np.linalg.inv(mne.read_trans(files["trans"])["trans"]))
    rng = np.random.default_rng(1)
    points = skull.centre + rng.uniform(-0.09, 0.09, (600, 3))
    points = points[(np.abs(skull.heights(points) + 0.016) < 0.004) & (points[:, 2] > 0.04)]
    lead = mne_lead(info, files["trans"], files["bem"], points)
    moments = 2e-8 * rng.normal(size=points.shape)
    return points, moments, np.einsum("cpk,pk->cp", lead, moments), skull


def build(section, array, files, **keys):
    config = Config.model_validate({"head": files, section: keys})
    return getattr(config, section).build(config, array, Operator.as_recorded(array))


def columns(rows, names):
    return np.array([[row[name] for name in names.split()] for row in rows])


@pytest.mark.parametrize("optimizer", ["gauss_newton", "lbfgs"])
def test_dipoles_are_found_between_the_nodes_also_without_a_channel(
    array, files, simulated, optimizer
):
    points, moments, fields, _ = simulated
    fit = build("dipole", array, files, window=0, hop=0, optimizer=optimizer, assess=False)
    broken = fields.copy()
    broken[7] = 1e-9
    blocks = Block(0, fields), Block(len(points), broken, operator=Operator(bads=array.names[7:8]))
    for block in blocks:
        rows = [result.values for result in fit.process(block)]
        errors = np.linalg.norm(columns(rows, "x y z") - points, axis=1)
        assert np.median(errors) < 1e-4 and np.percentile(errors, 90) < 1e-3
        assert np.median(np.linalg.norm(columns(rows, "qx qy qz") - moments, axis=1)) < 1e-9


def test_the_fit_in_a_skull_is_compiled_for_one_layout_only(array, files, simulated):
    assert build("dipole", array, files, window=0, hop=0)(simulated[2])
    assert {types[3].layout for types in refine.gauss_newton.signatures} == {"C"}


def test_dipoles_follow_a_tracked_head(info, array, files, simulated):
    points, moments, _, _ = simulated
    change, elsewhere = np.eye(4), info.copy()
    change[:3, :3] = Rotation.from_euler("xyz", [2, -2, 4], degrees=True).as_matrix()
    change[:3, 3] = 0.004, -0.003, 0.005
    elsewhere["dev_head_t"]["trans"] = pose = change @ array.dev_head
    fields = np.einsum(
        "cpk,pk->cp", mne_lead(elsewhere, files["trans"], files["bem"], points), moments
    )
    errors = []
    for operator in (Operator(), Operator(pose=tuple(pose.ravel()))):
        fit = build("dipole", array, files, window=0, hop=0, assess=False)
        rows = [result.values for result in fit.process(Block(0, fields, operator=operator))]
        errors.append(np.median(np.linalg.norm(columns(rows, "x y z") - points, axis=1)))
    assert errors[0] > 0.005 and errors[1] < 0.0007


def test_fits_to_noise_stay_within_the_skull(array, files, simulated):
    fit = build("dipole", array, files, window=0, hop=0)
    results = fit(1e-13 * np.random.default_rng(0).normal(size=(len(array), 200)))
    heights = simulated[3].heights(columns([r.values for r in results], "x y z"))
    assert -0.0055 < heights.max() < -0.004 and all(r.flags for r in results)


def test_two_dipoles_are_fitted_in_the_same_model(array, files, simulated):
    points, _, fields, _ = simulated
    fit, two = build("dipole", array, files), [points[:, 0].argmin(), points[:, 0].argmax()]
    pattern = fit.whitener @ (fields[:, two] / np.linalg.norm(fields[:, two], axis=0)).sum(axis=1)
    pattern /= np.linalg.norm(pattern)
    fit.fit(pattern[:, None])
    pair = fit.locate_pair(pattern, 1.0)
    assert pair.gof > 0.995
    assert np.linalg.norm(sorted(pair.positions) - points[two], axis=1).max() < 0.004


@pytest.mark.parametrize("method", ["sloreta", "rap_music"])
def test_imaging_uses_the_skulls_grid(array, files, simulated, method):
    imaging = build("imaging", array, files, method=method, spacing=0.012, window=0, hop=0)
    assert simulated[3].heights(imaging.space.positions).max() <= -0.005
    (row, *_) = imaging(1e-8 * imaging.space.lead[:, 400, :1])[-1].values["rows"]
    assert row["index"] == 400 and list(row)[-1] == "region"


def test_a_grid_holds_mnes_lead_field(info, array, files):
    space = build("imaging", array, files, spacing=0.012).space
    theirs = mne_lead(info, files["trans"], files["bem"], space.positions[::50])
    assert np.linalg.norm(space.lead[:, ::50] - theirs) < 1e-4 * np.linalg.norm(theirs)


def test_anatomy_needs_a_head_frame(array, files):
    with pytest.raises(InputError, match="head_transform or fiducials"):
        HeadSettings(**files).person(replace(array, dev_head=None))


@pytest.mark.parametrize("baseline", [None, [0, 6]])
def test_a_virtual_sensor_does_not_listen_along_the_faint_axis(info, array, files, baseline):
    rng, place = np.random.default_rng(0), [0.045, 0.01, 0.075]
    points = np.vstack([place, CENTRE + [0, 0, 0.02] + 0.03 * ball(20).points])
    lead = mne_lead(info, files["trans"], files["bem"], points)
    turn = 2 * np.pi * 10 * np.arange(round(14 * array.sfreq)) / array.sfreq
    moment = np.linalg.svd(lead[:, 0])[2][0]
    moment *= np.sign(moment[np.abs(moment).argmax()])
    rest = lead[:, 1:].reshape(len(lead), -1) @ rng.normal(0, 1e-8, (60, len(turn)))
    rest += rng.normal(0, 2e-13, rest.shape)
    samples = np.outer(lead[:, 0] @ moment, 3e-8 * np.cos(turn)) + rest
    keys = {"position": place, "band": [8, 12], "baseline": baseline}
    quiet, loud = (
        np.median([r.values["value"] for r in build("feedback", array, files, **keys)(data)[-50:]])
        for data in (rest, samples)
    )
    assert loud == pytest.approx(3e-8, rel=0.1) and quiet < 0.2 * loud
    rows = [r for r in build("phase", array, files, **keys)(samples) if r.topic == "phase"][-100:]
    errors = np.angle(np.exp(1j * np.array([r.values["phase"] - turn[r.sample] for r in rows])))
    assert np.degrees(np.abs(errors).mean()) < 10
