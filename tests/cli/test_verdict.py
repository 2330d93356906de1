import json
import re
import shutil
from html import unescape
from pathlib import Path

import pytest

from rtmeg import Event
from rtmeg.config.model import Config
from rtmeg.folder.config_file import load_config
from rtmeg.folder.run_folder import read_config, read_summary
from rtmeg.report import results
from rtmeg.report.page import write_report
from rtmeg.report.verdict import digest, verdict


@pytest.fixture
def folder(tmp_path):
    """A healthy run of 3 s at 100 Hz."""
    return Path(shutil.copytree(Path(__file__).parents[1] / "folder" / "run_v1", tmp_path / "run"))


def said(folder, *events, **summary):
    config = load_config(folder / "config.toml")
    page = verdict(folder, read_summary(folder) | summary, config, list(events), 0)
    assert "<script" not in page
    return unescape(re.sub("<.*?>", "", page))


def test_a_healthy_run_is_called_so(folder):
    words = said(folder)
    assert words.startswith("Nothing was lost") and "⚠" not in words and "not tracked" in words


def test_losses_bad_channels_and_a_crash_are_named(folder):
    words = said(
        folder,
        Event(50, "gap", "the device was lost", 20, "source"),
        Event(200, "gap", "the device was lost", 130, "source"),
        Event(90, "loss", "", 7, "recorder"),
        Event(100, "bad", "<script>", 0, "clean: flat"),
        Event(250, "good", "<script>", 0, "operator"),
        state="recovered",
        stages={"mvar": {"state": "done", "skipped": 3, "restarts": 1}},
    )
    assert words.startswith("Check") and "⚠ The run crashed" in words
    assert "1.5 s in 2 gaps, the longest 1.3 s at 2.0 s" in words
    assert "The recording lacks samples that were acquired: 70 ms" in words
    assert "1 of 34: <script> (flat at 1.0 s, good again at 2.5 s)" in words
    assert "The mvar stage skipped 3 windows and needed 1 restart" in words


def test_head_movement_counts_only_poses_that_were_found(folder):
    with (folder / "config.toml").open("a") as config:
        config.write("\n[tracking]\n")
    rows = ["0.1\tnan\tnan\t2", "1\t0\t0\t0", "2\t0.0123\t0.035\t1024", "2.5\t0.5\t1\t8"]
    rows = ["time\tdistance\tangle\tflags", *rows, "3\t0.004\t0.01\t0\n"]
    (folder / "head.tsv").write_text("\n".join(rows))
    words = said(folder)
    assert "⚠ The head moved up to 12.3 mm from its first pose, at 2.0 s" in words
    assert "2.0°. It ended 4.0 mm away" in words and "not be located in 25%" in words
    (folder / "head.tsv").write_text(rows[0] + "\n")
    assert "never located" in said(folder)


def test_spoilt_results_are_marked_and_a_resting_brain_is_not(folder):
    for flag, marked in ((32, False), (4, True)):
        (folder / "dipoles.tsv").write_text(f"flags\n2\n0\n{flag}\n{flag}\n{flag}\n")
        words = said(folder)
        assert "Dipoles: 3 of 4 results after warming up (75%)" in words
        assert ("⚠" in words) == marked


def test_the_terminal_hears_of_excluded_channels_and_of_a_table_with_no_usable_row(folder):
    (folder / "events.tsv").write_text(
        "sample\ttime\tkind\tvalue\tlength\tsource\n50\t0.5\tbad\tOPM3\t0\tclean: noisy\n"
    )
    (folder / "dipoles.tsv").write_text("x\tflags\n0\t2\n0\t32\n0\t32\n0\t128\n0\t0")  # cut short
    bads, dipoles = list(digest(folder, read_config(folder)))[:2]
    assert bads == "Bad channels: 1 of 34: OPM3 (noisy at 0.5 s)."
    assert '3 of 3 results after warming up (100%) are flagged, most often as "no clear' in dipoles
    assert "No row of dipoles.tsv" in dipoles and "average" in dipoles


def test_the_report_of_an_old_run_uses_its_settings_and_its_shielding(folder):
    assert not read_config(folder).dipole.assess
    (folder / "run.json").write_text(json.dumps(read_summary(folder) | {"shielding": 12.34}))
    for name in ("dipoles.tsv", "synchrony.tsv", "acquired_raw.fif"):  # nothing to plot
        (folder / name).unlink()
    assert "cleaned power: 12.3 dB" in write_report(folder).read_text(encoding="utf-8")


def test_latency_has_its_tail(folder):
    summary = read_summary(folder)
    tail = {"count": 900, "median": 0.002, "p95": 0.003, "p99": 0.008, "p999": 0.02, "max": 0.0457}
    summary["stages"]["dipole"]["latencies"] = tail
    (folder / "run.json").write_text(json.dumps(summary))
    for name in ("dipoles.tsv", "synchrony.tsv", "acquired_raw.fif"):  # nothing to plot
        (folder / name).unlink()
    page = write_report(folder).read_text(encoding="utf-8")
    assert "<td>8.0 ms</td><td>20.0 ms</td><td>45.7 ms</td><td>900</td>" in page
    assert page.index("Nothing was lost") < page.index("<h2>")


def test_feedback_has_its_unit_in_the_report_and_the_terminal(folder):
    config = Config(feedback={"position": [0, 0, 0.06], "band": [8, 12]})
    (folder / "feedback.tsv").write_text("time\tvalue\tage\tflags\n1\t1.54e-08\t0\t0\n")
    assert "median of 15.4 nAm" in "".join(results.sections(folder, config))
    values = {"value": 1.54e-8, "withheld": "", "units": {"value": "A·m"}}
    assert config.topics()["feedback"][1].line(values, 0) == "feedback 15.4 nAm"
