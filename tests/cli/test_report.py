import re
import shutil
from html.parser import HTMLParser
from pathlib import Path

import mne
import numpy as np
import pytest

from rtmeg.folder.config_file import load_config
from rtmeg.jobs.inspection import inspect_job
from rtmeg.jobs.job import job_for_recording
from rtmeg.jobs.offline import process
from rtmeg.report.page import write_report
from rtmeg.report.spectra import measure_spectra
from tests.support.running import rows, run, write

NAME, MARKER = "<img src=x>&", "</td><script>alert(1)</script>"
CONFIG = """
[[clean]]
step = "gradiometry"
[[clean]]
step = "filter"
lowpass = 40
[dipole]
[mvar]
components = 4
[feedback]
channels = ["OPM1"]
band = [18, 22]
[feedback.protocol]
blocks = [["baseline", 2], ["training", 3]]
"""


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_a_report_is_self_contained_and_users_text_stays_text(recording, tmp_path):
    raw = mne.io.read_raw_fif(recording).rename_channels({"OPM7": NAME})
    raw.info["bads"] = [NAME]
    raw.save(tmp_path / "a_raw.fif")
    out = tmp_path / "out"
    process(job_for_recording(tmp_path / "a_raw.fif", write(tmp_path / "c.toml", CONFIG)), out)
    with (out / "events.tsv").open("a") as events:
        events.write(f"9\t0.009\tmarker\t{MARKER}\t0\toperator\n")
    run("report", out)
    page = Page(out / "report.html")
    assert NAME in page.text and MARKER in page.text and "script" not in page.tags
    assert [source[:15] for source in page.sources] == ["data:image/png;"] * 4
    assert float(re.search(r"cleaned power: (\S+) dB", page.text)[1]) > 60
    found = measure_spectra(tmp_path / "a_raw.fif", load_config(out / "config.toml"))
    assert np.median(found.raw[200:]) == pytest.approx(15e-15, rel=0.1, abs=0)
    (tmp_path / "a_raw.fif").unlink()
    assert "not at hand" in Page(write_report(out)).text


def test_a_stored_live_run_gets_a_report_and_another_folder_none(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "folder" / "run_v1", tmp_path / "run")
    assert "median of the last 200" in Page(write_report(tmp_path / "run")).text
    assert "not a run folder" in run("report", tmp_path, ok=False).stderr


def test_a_real_recording_with_no_config_shows_the_auditory_response(data, tmp_path):
    summary = process(job_for_recording(data / "person" / "audvis_raw.fif", None), tmp_path / "o")
    assert summary["warnings"] == []
    fit = [row for row in rows(tmp_path / "o" / "evoked.tsv") if row["condition"] == "1"][-1]
    xfit = mne.read_dipole(data / "person" / "audvis_xfit.dip")
    theirs = xfit.pos[np.abs(xfit.times - float(fit["latency"])).argmin()]
    assert np.linalg.norm([float(fit[axis]) for axis in "xyz"] - theirs) < 0.01
    page = write_report(tmp_path / "o").read_text(encoding="utf-8")
    raw, cleaned = re.search(r"<td>60</td><td>(\S+?)</td><td>(\S+?)</td>", page).groups()
    assert float(raw) > 6 and float(cleaned) < 1
    assert "MEG 2443" in page and re.search(r"<tr><td>1</td>.*\(right\)", page)


def test_inspect_adds_up_the_delay(recording, tmp_path):
    from scipy import signal

    lines = list(inspect_job(job_for_recording(recording, write(tmp_path / "c.toml", CONFIG))))
    [delay] = signal.group_delay(signal.butter(4, 40, fs=1000), [20], fs=1000)[1]
    assert lines[-1].startswith(
        f"  feedback: {delay + 109.5:.0f} ms = {delay:.0f} ms filters at 20 Hz + 100 ms"
    )
