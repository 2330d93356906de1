import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from rtmeg.analyses.feedback import NamedFeatureSettings, ProtocolSettings
from rtmeg.config.model import Config
from rtmeg.drivers import make_driver
from rtmeg.folder.config_file import load_config
from rtmeg.settings import _models_in, validate
from tests.support.running import Live

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


@pytest.mark.parametrize("section", Config.model_fields)
def test_the_config_reference_lists_exactly_the_keys_there_are(section):
    text = re.search(rf"## `\[+{section}\]+`(.*?)(?=\n## |\Z)", page("config.md"), re.S)[1]
    column = 2 if section == "clean" else 1
    cells = [line.split("|")[column] for line in text.splitlines() if line.startswith("| ")]
    models = list(_models_in(Config.model_fields[section].annotation))
    if section == "feedback":
        models += [NamedFeatureSettings, ProtocolSettings]
    assert set(re.findall(r"`(\w+)`", " ".join(cells))) == {
        k for m in models for k in m.model_fields
    } - ({"step"} if section == "clean" else set())


def examples(language):
    return [
        pytest.param(code, id=f"{path.stem}-{number}")
        for path in PAGES[1:]
        for number, code in enumerate(
            re.findall(rf"```{language}\n(.*?)```", path.read_text("utf-8"), re.S)
        )
    ]


@pytest.mark.parametrize("code", examples("python"))
def test_python_examples_run(code):
    names = {}
    exec(code, names)
    assert len(names) > 2


@pytest.mark.parametrize("text", [e for e in examples("toml") if "[project." not in e.values[0]])
def test_config_examples_are_valid(text):
    assert validate(Config, tomllib.loads(text), ROOT) != Config()


def test_the_readmes_script_hears_the_demo(tmp_path):
    script = re.search(r"```python\n(.*?)```", PAGES[0].read_text("utf-8"), re.S)[1]
    with Live(tmp_path, "demo", "--headless") as live:
        live.status()
        with subprocess.Popen(
            [sys.executable, "-u", "-c", script], stdout=subprocess.PIPE
        ) as child:
            assert len(list(map(float, child.stdout.readline().split()))) == 5
            live.interrupt()
            child.communicate()
    assert child.returncode == 0


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.stem)
def test_links_lead_somewhere(path):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", path.read_text("utf-8")):
        target = path.parent / file if file else path
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize(
    "path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.name
)
def test_shipped_configs_are_valid(path):
    source = load_config(path).source
    assert make_driver(source.driver, source.model_extra, path.parent).settings is not None
