import mne
import numpy as np
import pytest

from rtmeg import InputError
from rtmeg.folder.config_file import load_config
from rtmeg.jobs.job import job_for_recording
from rtmeg.jobs.offline import process
from tests.support.running import write


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[dipole]\nwindwo = 1", 'Unknown key "dipole.windwo". Did you mean window'),
        ("[dipol]", "Did you mean dipole"),
        ('[[clean]]\nstep = "sss"\nint_ordr = 3', "Did you mean int_order"),
        ('[[clean]]\nstep = "ssss"', "'ssss' is not one of"),
        ("[[clean]]\nwindow = 3", "'step' is missing"),
        ("[dipole]\nwindow = -1", "dipole.window.*got -1"),
        ("[dipole]\nwindow = nan", "dipole.window"),
        ("[dipole]\nwindow = 1e9", "dipole.window.*600"),
        ("[dipole]\nbaseline = [3, 1]", "must stop after it starts"),
        ("[dipole]\nbaseline = [3, 10]", "the recording is 5 s long"),
        ('[dipole]\nnoise_cov = "none-cov.fif"', "none-cov.fif does not exist"),
        ("[head]\nradius = 80", "in metres"),
        ("[dipole\n", "not valid TOML"),
        ('[dipole]\nnoise_cov = "C:\\Users\\x"', "single quotes"),
        ('[sensors]\nbads = ["OPM1X"]', r'\[sensors\] bads: no channel matches "OPM1X"'),
        ('[[clean]]\nstep = "sss"\nint_order = 14', "239 terms, but only 192"),
        ("[mvar]\ncomponents = 40\nwindow = 0.2", "Lengthen the window"),
    ],
)
def test_a_bad_config_is_refused_with_its_cause(recording, tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        process(job_for_recording(recording, write(tmp_path / "c.toml", text)), tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("kept", "message"),
    [(None, "does not exist"), (0, "not a FIF"), (500, "truncated"), (3_000_001, "truncated")],
)
def test_a_missing_or_truncated_file_is_refused(recording, tmp_path, kept, message):
    path = tmp_path / "cut_raw.fif"
    if kept is not None:
        path.write_bytes(recording.read_bytes()[:kept])
    with pytest.raises(InputError, match=message):
        process(job_for_recording(path), tmp_path / "out")


@pytest.mark.parametrize("text", ["[dipole]", '[[clean]]\nstep = "sss"'])
def test_spatial_work_without_geometry_is_refused(tmp_path, text):
    mne.io.RawArray(np.zeros((120, 100)), mne.create_info(120, 100.0, "mag")).save(
        tmp_path / "a_raw.fif"
    )
    with pytest.raises(InputError, match=r"\[sensors\] geometry"):
        process(
            job_for_recording(tmp_path / "a_raw.fif", write(tmp_path / "c.toml", text)),
            tmp_path / "out",
        )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_config_reads_the_same_as_windows_saves_it(tmp_path, encoding):
    (tmp_path / "c.toml").write_bytes(
        '# µ\r\n[dipole]\r\nnoise_cov = "a-cov.fif"\r\n'.encode(encoding)
    )
    assert load_config(tmp_path / "c.toml").dipole.noise_cov == tmp_path / "a-cov.fif"
