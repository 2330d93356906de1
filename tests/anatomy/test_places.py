import shutil
import sys

import mne
import nibabel
import numpy as np
import pytest

from rtmeg.analyses.spaces import region_space
from rtmeg.anatomy.surface import moved
from rtmeg.config.model import Config
from rtmeg.config.sensors import HeadSettings
from rtmeg.errors import InputError
from rtmeg.jobs.inspection import inspect_job
from rtmeg.jobs.job import Job, job_for_recording
from rtmeg.jobs.offline import process
from rtmeg.jobs.volumes import export_maps
from rtmeg.report import anatomy
from rtmeg.sensors.operator import Operator
from rtmeg.text.tables import read_rows

POINTS = np.random.default_rng(0).uniform([-0.05, -0.04, 0.03], [0.05, 0.06, 0.1], (60, 3))


def placed(files, array):
    places = HeadSettings(**files).person(array).places()
    return [places(dict(zip("xyz", point, strict=True))) for point in POINTS]


def triple(rows, prefix=""):
    return np.array([[row[prefix + axis] for axis in "xyz"] for row in rows], dtype=float)


def test_places_agree_with_mne_and_freesurfer(array, files, tmp_path):
    (tmp_path / "s/mri/transforms").mkdir(parents=True)
    shutil.copy(files["atlas"], tmp_path / "s/mri/orig.mgz")
    shutil.copy(files["atlas"].with_name("talairach.xfm"), tmp_path / "s/mri/transforms")
    rows = placed(files | {"atlas": tmp_path / "s/mri/orig.mgz"}, array)
    trans, image = mne.read_trans(files["trans"]), nibabel.load(files["atlas"])
    mri = mne.head_to_mri(POINTS, "s", trans, tmp_path, kind="mri")
    assert np.allclose(1e3 * triple(rows, "mri_"), mri, atol=1e-3)
    assert np.allclose(
        1e3 * triple(rows, "mni_"), mne.head_to_mni(POINTS, "s", trans, tmp_path), atol=1e-2
    )
    voxels = np.rint(moved(np.linalg.inv(image.header.get_vox2ras_tkr()), mri)).astype(int)
    labels = mne.read_freesurfer_lut()[0]
    assert [labels[row["region"]] for row in rows] == image.get_fdata()[tuple(voxels.T)].tolist()


def test_a_nifti_atlas_in_another_order_names_the_same_regions(array, files, tmp_path):
    image = nibabel.load(files["atlas"])
    turned = nibabel.Nifti1Image(np.asarray(image.dataobj), image.affine)
    nibabel.save(nibabel.as_closest_canonical(turned), tmp_path / "atlas.nii.gz")
    other = files | {"atlas": tmp_path / "atlas.nii.gz", "mri": files["atlas"]}
    assert placed(other, array) == [pytest.approx(row) for row in placed(files, array)]


def test_foreign_labels_need_their_own_names(array, files, tmp_path):
    image = nibabel.load(files["atlas"])
    mirrored = np.asarray(image.dataobj)[::-1]
    nibabel.save(nibabel.MGHImage(mirrored, image.affine), tmp_path / "own.mgz")
    files = files | {"atlas": tmp_path / "own.mgz"}
    with pytest.raises(InputError, match="not FreeSurfer's"):
        placed(files, array)
    (tmp_path / "own.tsv").write_text("index\tname\n2\tWhite matter\n")
    assert {"White matter", "label 41"} < {row["region"] for row in placed(files, array)}


def test_without_nibabel_the_extra_is_named(array, files, monkeypatch):
    monkeypatch.setitem(sys.modules, "nibabel", None)
    with pytest.raises(InputError, match=r"nibabel.*rtmeg\[mri\]"):
        placed(files, array)
    assert list(placed(files | {"atlas": None}, array)[0]) == ["mri_x", "mri_y", "mri_z"]


def test_a_virtual_sensor_fills_a_named_region(array, files):
    feedback = {"feature": "laterality", "band": [4, 8]}
    feedback |= {"position": "Left-Putamen", "against": "Right-Putamen"}
    config = Config.model_validate({"head": files, "feedback": feedback})
    space = region_space(config.head, array, "left-putamen", 0.0)
    places = config.head.person(array).places()
    names = [places(dict(zip("xyz", p, strict=True)))["region"] for p in space.positions]
    assert len(names) > 20 and set(names) == {"Left-Putamen"}
    assert config.feedback.build(config, array, Operator.as_recorded(array))
    with pytest.raises(InputError, match="Did you mean Left-Putamen"):
        region_space(config.head, array, "Left-Putamn", 0.0)
    with pytest.raises(InputError, match="is empty"):
        region_space(config.head, array, (0.1, 0.0, 0.0), 0.005)


def test_a_run_keeps_its_anatomy_and_hands_its_sources_on(info, array, files, tmp_path):
    space = region_space(HeadSettings(**files), array, (0.048, 0.012, 0.06), 0.0)
    samples = 3e-8 * space.lead[:, 0, 2:] * np.sin(np.arange(300) / 5)
    samples += 2e-14 * np.random.default_rng(0).normal(size=samples.shape)
    mne.io.RawArray(samples, info).save(tmp_path / "x_raw.fif")
    keys = {"head": files, "dipole": {}, "imaging": {"spacing": 0.012, "save": True}}
    job, run = (
        Job(config=Config.model_validate(keys), recording=tmp_path / "x_raw.fif"),
        tmp_path / "run",
    )
    assert any("distance from the inner skull: median 11." in line for line in inspect_job(job))
    assert process(job, run)["warnings"] == []

    rows, maps = read_rows(run / "dipoles.tsv"), read_rows(run / "sources.tsv")
    for table in (rows, maps):
        assert " ".join(table[0]).endswith("mri_x mri_y mri_z mni_x mni_y mni_z region")
    trusted, saved = (
        [row for row in rows if row["flags"] == "0"],
        mne.read_dipole(run / "dipoles.dip"),
    )
    assert np.allclose(saved.pos, triple(trusted), atol=1e-6)
    assert np.allclose(saved.ori * saved.amplitude[:, None], triple(trusted, "q"), atol=1e-12)
    assert np.allclose(saved.times, [float(row["time"]) for row in trusted], atol=1e-6)

    page = "".join(anatomy.section(run, job.config))
    assert page.count("<img") == 3 and f"densest at: {trusted[0]['region']}, MRI (52," in page

    export_maps(run, None, False)
    image, atlas = nibabel.load(run / "sources.nii.gz"), nibabel.load(files["atlas"])
    peak = np.unravel_index(image.get_fdata()[..., 0].argmax(), image.shape[:3])
    to_surface = atlas.header.get_vox2ras_tkr() @ np.linalg.inv(atlas.affine) @ image.affine
    assert np.allclose(moved(to_surface, np.array(peak)), 1e3 * triple(maps, "mri_")[0], atol=0.01)

    process(job_for_recording(run), tmp_path / "again")
    assert read_rows(tmp_path / "again" / "dipoles.tsv") == rows
