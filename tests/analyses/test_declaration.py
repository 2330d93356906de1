"""What follows from an analysis's declaration."""

import re
import subprocess
import sys
from pathlib import Path

import mne
import numpy as np
import pytest

from rtmeg.analyses.custom import StageSettings
from rtmeg.config.model import Config
from rtmeg.display.state import RunState
from rtmeg.display.window import Window
from rtmeg.jobs.job import Job
from rtmeg.jobs.offline import process
from rtmeg.report.results import sections
from rtmeg.text.tables import read_rows
from rtmeg.transport.messages import TopicInfo
from tests.display import feed

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")


def test_the_manuals_analysis_and_a_users_stage_reach_table_terminal_and_report(tmp_path):
    names = {"__name__": __name__, "Config": Config}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.S)[1], names)
    exec("class More(Config):\n" + re.search(r"```text\n(    rms: .*)\n```", PAGE)[1], names)
    (tmp_path / "own.py").write_text(
        "def spread(x, sfreq): return {'a$b': float(x.max() - x.min())}"
    )
    stage = StageSettings(name="mine", use=f"{tmp_path / 'own.py'}:spread")
    config = names["More"](rms={}, stage=[stage])
    wave = 2e-12 * np.sin(2 * np.pi * np.arange(200) / 10)
    mne.io.RawArray([wave], mne.create_info(1, 100.0, "mag")).save(tmp_path / "a_raw.fif")

    process(Job(config=config, recording=tmp_path / "a_raw.fif"), tmp_path / "out")
    rows = read_rows(tmp_path / "out" / "rms.tsv")
    assert [list(row) for row in rows] == [["sample", "time", "field", "flags"]] * 4
    assert float(rows[0]["field"]) == pytest.approx(2e-12 / 2**0.5, abs=1e-18)
    assert config.topics()["rms"][1].line({"field": 1.414e-12}, 1) == "field 1.41 pT (gap)"
    page = "".join(sections(tmp_path / "out", config))
    assert re.findall("<h2>(.*?)</h2><img", page) == ["RMS field", "mine"]


def test_the_window_plots_a_topic_that_it_has_no_panel_for(qtbot):
    window, info = Window(RunState("tcp://127.0.0.1:1")), feed.info(feed.single(), config={})
    qtbot.addWidget(window)
    window.show()
    info.header["topics"] = [TopicInfo("rms", "rms", "RMS field", {"field": "T"}, [])]
    feed.show(window, info, feed.message("rms", sample=9, time=0.0, field=2e-12, flags=0))
    [course] = window.panels["results"].courses.values()
    assert course.caption.text() == "RMS field: field = 2 pT"


def test_the_manual_names_files_that_exist_and_every_topic_and_column():
    for file in re.findall(r"`(?:rtmeg/)?(\w+/[\w/]+\.py)`", PAGE):
        assert (
            file == "analyses/rms.py" or (ROOT / "rtmeg" / file).exists() or (ROOT / file).exists()
        )
    manual = " ".join(path.read_text("utf-8") for path in (ROOT / "docs").glob("*.md"))
    feedback = {"channels": ["a"], "band": [8, 12]}
    config = Config(dipole={}, imaging={}, mvar={}, evoked={}, feedback=feedback)
    words = set(" ".join(re.findall(r"`([^`\n]+)`", manual)).split())
    for _, topic in config.topics().values():
        assert {topic.name, *topic.columns} - words == set()


def test_reading_a_config_loads_no_heavy_library():
    script = "import sys, rtmeg.runtime.run; print({'numba', 'scipy', 'mne'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
