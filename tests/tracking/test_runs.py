import mne
import numpy as np
import pytest

from hardware_drivers.simulator import Simulation
from rtmeg.fif.writer import FifWriter, fif_header
from rtmeg.formats.mne_reader import from_raw
from rtmeg.formats.readers import open_recording
from rtmeg.jobs.job import job_for_recording
from rtmeg.jobs.offline import process
from rtmeg.jobs.suggest import suggest
from rtmeg.jobs.trial import Trial
from rtmeg.report import results
from rtmeg.tracking.pos_file import pose_of
from tests.support import head_coils
from tests.support.running import run, table, write
from tests.support.tracking import apart

KEYS = {"sensors": 24, "coils": [83, 143, 203, 263], "coil_moment": 1e-8, "mains": 5e-11}
MOVES = [{"start": 1, "duration": 0.3, "shift": [0, 0, -0.006], "turn": [0, 0, 4]}]


def saved(path, array, samples):
    writer = FifWriter(path, fif_header(array), 1 << 30)
    writer.append(0, samples)
    writer.close()
    return path


@pytest.mark.parametrize(("silent", "tracked"), [(0, True), (1500, True), (2500, False)])
def test_with_no_config_the_head_is_tracked_if_the_coils_ever_sound(tmp_path, silent, tracked):
    on, off = Simulation(**KEYS), Simulation(**KEYS | {"coil_moment": 0})
    samples = np.where(np.arange(2500) < silent, off.read(2500), on.read(2500))
    recording = open_recording(saved(tmp_path / "a_raw.fif", on.array, samples))
    assert Trial(recording.array, recording).tracked == tracked


def test_with_no_config_sss_compensates_only_where_the_coils_are_on(data):
    raw = head_coils.person(data, 1)
    tones = head_coils.tones(raw, head_coils.head_pos(raw, {0: raw.info["dev_head_t"]["trans"]}))
    for on in True, False:
        recording = from_raw(mne.io.RawArray(raw.get_data() + on * tones, raw.info))
        config = suggest(recording.array, recording, False)[0]
        assert (bool(config.tracking), config.clean[-1].movement) == (on, on)


def test_a_live_run_and_its_processing_give_the_same_poses_in_both_files(tmp_path):
    source = "".join(f"{key} = {value}\n" for key, value in KEYS.items())
    move = "".join(f"{key} = {value}\n" for key, value in MOVES[0].items())
    text = f'[source]\ndriver = "simulator"\n{source}[[source.moves]]\n{move}[tracking]\n'
    config, live, batch = write(tmp_path / "c.toml", text), tmp_path / "live", tmp_path / "batch"
    run("run", config, "--headless", "--duration", 2.05, "--out", live)
    job = job_for_recording(live)
    process(job, batch)
    rows, again = table(live / "head.tsv"), table(batch / "head.tsv")
    assert len(rows) == 25
    np.testing.assert_allclose(rows.tolist(), again.tolist(), atol=1e-9)
    poses, trusted = mne.chpi.read_head_pos(live / "head.pos"), rows[np.isfinite(rows["x"])]
    columns = ["time", "q1", "q2", "q3", "x", "y", "z", "gof", "error", "speed"]
    np.testing.assert_allclose(poses, trusted[columns].tolist(), atol=1e-6)
    assert apart(pose_of(poses[-1]), Simulation(**KEYS, moves=MOVES).poses([2000])[0]) < 0.5e-3
    page = "".join(results.sections(live, job.config))
    assert "<img" in page and "not located for 0%" in page
