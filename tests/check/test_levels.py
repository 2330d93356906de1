import mne
import numpy as np
import pytest

from rtmeg.check.capture import Capture
from rtmeg.check.levels import measured_rate
from rtmeg.check.verdict import judge
from rtmeg.config.sensors import SensorSettings
from rtmeg.sensors.array import SensorArray
from tests.support import rooms
from tests.support.scenes import as_raw


def unplaced(samples, sfreq=rooms.SFREQ):
    names = [f"M{n:02d}" for n in range(len(samples))]
    return mne.io.RawArray(samples, mne.create_info(names, sfreq, "mag"))


def test_without_geometry_life_is_still_tested(check):
    samples = rooms.scene("Z")[1][:12]
    status, said = check(unplaced(samples))
    assert status == 0 and "[sensors] geometry" in said
    samples[5] = 0.0
    status, said = check(unplaced(samples))
    assert status == 1 and "M05: dead" in said and said.count("M0") == 1


@pytest.mark.parametrize("factor", [1e-3, 1e3, 1e9])
def test_an_implausible_unit(check, factor):
    status, said = check(unplaced(factor * rooms.scene("Z")[1]))
    assert status == 1 and "implausible" in said


def test_the_mains_gives_away_a_recordings_rate(check):
    status, said = check(unplaced(rooms.scene("Z")[1], 1.024 * rooms.SFREQ))
    assert status == 1 and "true rate is 300 Hz" in said


def test_the_rate_is_measured_through_a_backlog_and_late_blocks():
    counts = np.arange(1, 1000) * 10.0
    times = np.maximum(counts / 993 + np.random.default_rng(0).exponential(0.02, len(counts)), 0.8)
    rate = measured_rate(counts, np.maximum.accumulate(times))
    assert rate[0] == pytest.approx(993, abs=0.5)
    samples = rooms.scene("Z")[1][:2]
    for stated, findings in [(993, 0), (1000, 1)]:
        taken = Capture(SensorArray.create(["A", "B"], stated), samples, live=True, rate=rate)
        assert len(judge(taken, SensorSettings()).findings) == findings


def test_an_idle_line_is_a_fault_only_if_the_config_wants_it(check):
    info, samples = rooms.scene("Z")
    line = np.zeros(samples.shape[1])
    status, said = check(as_raw(info, samples, line))
    assert status == 0 and "idle for 10 s: STI" in said
    status, said = check(as_raw(info, samples, line), sensors="triggers=['STI']")
    assert status == 1 and "STI: idle" in said
    line[-200:-190] = 4  # after the seconds that are checked
    status, said = check(as_raw(info, samples, line), "--duration", 3, sensors="triggers=['STI']")
    assert status == 0 and "STI" not in said


def test_a_live_source(check, tmp_path):
    (tmp_path / "rig.toml").write_text('[source]\ndriver="simulator"\nsensors=20\nsfreq=300')
    status, said = check(tmp_path / "rig.toml", "--duration", 1.5)
    assert status == 0 and "channels agree" in said and "by this computer's clock" in said
