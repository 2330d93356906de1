from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from rtmeg.acquire.replay import ReplayDriver


def test_a_paced_replay_reads_its_file_halfway_between_blocks(tmp_path, monkeypatch):
    now, read_at, handed_at, samples = [0.0], [], [], []
    for module in ("rtmeg.drivers", "rtmeg.acquire.replay"):
        pretended = SimpleNamespace(monotonic=lambda: sum(now), sleep=now.append)
        monkeypatch.setattr(f"{module}.clock", pretended)
        monkeypatch.setattr(f"{module}.time", pretended)
    rows = "".join(f"{n / 1000},{n}\n" for n in range(700))
    (tmp_path / "log.csv").write_text(f"time,B\n{rows}")
    driver = ReplayDriver(tmp_path / "log.csv", unit="T")
    driver.open()
    read = driver.recording.read
    driver.recording = replace(
        driver.recording, read=lambda *span: read_at.append(sum(now)) or read(*span)
    )
    for _ in range(70):
        samples.extend(driver.read(0.1).data[0])
        handed_at.append(sum(now))
    assert samples == list(range(700))
    np.testing.assert_allclose(handed_at, np.arange(1, 71) / 100)
    np.testing.assert_allclose(read_at, [0.01, 0.255, 0.505])
