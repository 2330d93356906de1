import os
import select
from pathlib import Path

import pytest

from rtmeg.jobs.job import job_for_recording
from rtmeg.jobs.offline import process
from rtmeg.report.page import write_report
from tests.support.running import PATIENCE, Live, rows, write

pty = pytest.importorskip("pty")
EXAMPLE = Path(__file__).parents[2] / "examples" / "phase.toml"


def test_the_example_pulses_only_while_armed_and_its_folder_repeats_that(tmp_path):
    box, port = pty.openpty()
    text = EXAMPLE.read_text("utf-8").replace("baseline = [0.0, 15.0]", "orientation = [-3, 0, 4]")
    # Wide limits, since the test is of what is sent and not of when.
    text += f'uncertainty = 90\nmargin = 0.1\ntolerance = 0.1\n[outputs]\nserial = "{os.ttyname(port)}"\n'
    text += "[runtime]\nmax_lag = 60\n"
    config, out = write(tmp_path / "c.toml", text), tmp_path / "out"
    with Live(tmp_path, "run", config, "--headless", "--out", out) as live:
        live.stream(4500)
        live.command("arm")
        assert select.select([box], [], [], PATIENCE)[0]  # a loaded machine may drop the first
        live.stream(2000)
        live.command("disarm")
        live.stream(1000)
        live.interrupt()
    process(job_for_recording(out), tmp_path / "again")

    def samples(folder, *kinds):
        events = rows(folder / "events.tsv")
        return sorted(int(event["sample"]) for event in events if event["kind"] in kinds)

    sent, (armed, disarmed) = samples(out, "pulse"), samples(out, "arm", "disarm")
    assert sent and armed < sent[0] and sent[-1] < disarmed + 130
    os.set_blocking(box, False)
    assert os.read(box, 1000) == b"\1" * len(sent)
    assert samples(tmp_path / "again", "pulse") == samples(out, "pulse", "dropped")
    page = write_report(out).read_text("utf-8")
    assert f"{len(sent)} pulses" in page and "Phases that were hit" in page
