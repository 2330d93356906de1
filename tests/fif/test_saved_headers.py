"""MNE must find in a saved file what the cleaning did to its samples."""

import mne
import numpy as np
import pytest

from rtmeg import SensorArray
from rtmeg.fif.writer import FifWriter, fif_header
from rtmeg.formats.readers import open_recording
from rtmeg.jobs.job import job_for_recording
from rtmeg.jobs.offline import process
from rtmeg.sensors.info import array_from_info
from tests.support import scenes
from tests.support.running import write

HEAD = f"[head]\norigin = {scenes.ORIGIN.tolist()}\n"
HFC, AMM = "step = 'hfc'\norder = 2", "step = 'amm'\nint_order = 6"
SUBTRACT = "step = 'gradiometry'\nmode = 'subtract'"


def cleaned(recording, out, *steps, more=""):
    text = HEAD + "".join(f"[[clean]]\n{step}\n" for step in steps) + more
    process(job_for_recording(recording, write(out.with_suffix(".toml"), text)), out)
    return mne.io.read_raw_fif(out / "clean_raw.fif", preload=True)


def scene(path, info, spoil=None):
    course, triggers = np.zeros((2, 1000))
    triggers[100:900:200] = 1
    for onset in np.flatnonzero(triggers):
        course += np.exp(-0.5 * ((np.arange(1000) - onset - 25) / 5) ** 2)
    samples = np.outer(scenes.dipole_field(info, scenes.SOURCE, 200e-9), course)
    samples += scenes.sensor_noise(info, 1000, np.random.default_rng(0), 5e-15)
    if spoil:
        spoil(samples)
    scenes.as_raw(info, samples, triggers).save(path, fmt="double")
    return path


def ranks(raw):
    """As the header states it, and as the samples have it."""
    good = raw.copy().pick(["mag", "grad"] if "grad" in raw else "mag", exclude="bads")
    scale = np.where(np.array(good.get_channel_types()) == "mag", 100.0, 1.0)
    true = np.linalg.matrix_rank(good.get_data() * scale[:, None], rtol=1e-9)
    return sum(mne.compute_rank(raw, rank="info").values()), true


@pytest.mark.parametrize("steps", [(HFC,), (AMM,), (SUBTRACT, HFC), (HFC, AMM)])
def test_the_projectors_are_those_that_the_samples_went_through(tmp_path, steps):
    info = scenes.plain_helmet(30, 250.0)
    info["bads"] = ["OPM4"]
    raw = cleaned(scene(tmp_path / "a_raw.fif", info), tmp_path / "o", *steps)
    stated, true = ranks(raw)
    assert stated == true < 89 and raw.info["bads"] == ["OPM4"]
    assert all(p["active"] for p in raw.info["projs"])
    patterns = np.vstack([p["data"]["data"] for p in raw.info["projs"]])
    samples = raw.get_data(raw.info["projs"][0]["data"]["col_names"])
    assert np.abs(patterns @ samples).max() < 1e-6 * np.abs(samples).max()
    assert array_from_info(raw.info).maxfiltered == (48 if AMM in steps else 0)
    if SUBTRACT in steps:  # which no file can declare
        return
    # Read back, it can go through the last step again, and is not changed by it.
    again = cleaned(tmp_path / "o" / "clean_raw.fif", tmp_path / "again", steps[-1])
    good = {"picks": "mag", "exclude": "bads"}
    before, after = (r.copy().pick(**good).get_data() for r in (raw, again))
    np.testing.assert_allclose(after, before, atol=1e-4 * np.abs(before).max())
    assert ranks(again)[0] == stated


def test_sss_states_its_terms_as_mne_does_and_undoes_applied_projectors(data, tmp_path):
    raw = mne.io.read_raw_fif(data / "person" / "audvis_raw.fif").pick("meg").crop(0, 0.5)
    raw.load_data().info["bads"] = ["MEG 2443"]
    theirs = mne.preprocessing.maxwell_filter(raw, origin=scenes.ORIGIN)
    field = scenes.dipole_field(raw.info, scenes.SOURCE)[:, None] * np.ones(50)
    mne.io.RawArray(field.copy(), raw.info).apply_proj().save(tmp_path / "p_raw.fif", fmt="double")
    raw.save(tmp_path / "a_raw.fif")
    ours = cleaned(tmp_path / "a_raw.fif", tmp_path / "o", "step = 'sss'")
    stated, true = ranks(ours)
    assert stated == true == array_from_info(ours.info).maxfiltered
    records = [r.info["proc_history"][0]["max_info"]["sss_info"] for r in (ours, theirs)]
    for key, value in records[1].items():
        np.testing.assert_allclose(records[0][key], value, err_msg=key)
    undone = cleaned(tmp_path / "p_raw.fif", tmp_path / "p", "step = 'sss'")
    mags = mne.pick_types(raw.info, "mag")
    assert not undone.info["projs"]
    assert np.linalg.norm((undone.get_data() - field)[mags]) < 0.05 * np.linalg.norm(field[mags])


def test_channels_marked_bad_reach_every_part_and_outlast_a_restart(tmp_path):
    names = ["A", "B:1", "a name of more than fifteen letters", "D", "E"]
    path, header = tmp_path / "a_raw.fif", fif_header(SensorArray.create(names, 100, bads=("A",)))
    samples = np.random.default_rng(0).normal(size=(5, 900))
    for start, marked in ((0, names[1:3]), (450, names[3:4])):
        writer = FifWriter(path, header, 1)
        writer.append(start, samples[:, start : start + 200])
        writer.mark_bad(marked)
        writer.append(start + 200, samples[:, start + 200 : start + 450])
        writer.close()
    assert len(list(tmp_path.glob("*.fif"))) > 2
    for part in tmp_path.glob("*.fif"):
        assert mne.io.read_info(part)["bads"] == names[:4]
    np.testing.assert_array_equal(mne.io.read_raw_fif(path).get_data(), samples)
    assert open_recording(path).array.bads == tuple(names[:4])
