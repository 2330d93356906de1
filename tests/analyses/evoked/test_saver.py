import time

import mne
import numpy as np
import pytest

from rtmeg import Result, SensorArray
from rtmeg.analyses.evoked import saver
from rtmeg.fif import current

ARRAY = SensorArray.create(["a", "b"], 100)


def average(count):
    values = {"condition": "1", "count": count, "bads": []}
    return Result("evoked", count, values, 0, np.full((2, 20), count * 1e-13))


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def epochs_in(folder):
    path = folder / saver.AVERAGES
    return mne.read_evokeds(path, verbose="error")[0].nave if path.exists() else 0


def test_the_file_follows_the_run_and_outlives_a_write_that_fails(tmp_path, monkeypatch):
    monkeypatch.setattr(current, "PAUSE", 0.01)
    monkeypatch.setattr(current, "_SHARE", 1.0)
    averages, torn = saver.AverageSaver(tmp_path, ARRAY, -0.1), []
    for count in (1, 2, 3):
        averages.write(average(count))
    wait_for(lambda: epochs_in(tmp_path) == 3)

    def tear(path, *_, **__):
        torn.append(path.write_bytes(b"half"))
        raise OSError("the disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(mne, "write_evokeds", tear)
        averages.write(average(4))
        wait_for(lambda: torn)
        assert epochs_in(tmp_path) == 3
    averages.close()
    [saved] = mne.read_evokeds(tmp_path / saver.AVERAGES, verbose="error")
    assert saved.nave == 4 and saved.data == pytest.approx(4e-13, rel=1e-6, abs=0)
    assert [path.name for path in tmp_path.iterdir()] == [saver.AVERAGES]


def test_epochs_within_the_pause_cost_no_writing(tmp_path, monkeypatch):
    monkeypatch.setattr(current, "PAUSE", 1e4)
    averages = saver.AverageSaver(tmp_path, ARRAY, -0.1)
    averages.write(average(1))
    wait_for(lambda: epochs_in(tmp_path))
    for count in range(2, 500):
        averages.write(average(count))
    assert epochs_in(tmp_path) == 1
    averages.close()
    assert epochs_in(tmp_path) == 499
