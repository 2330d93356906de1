import re
from pathlib import Path

import pytest

from rtmeg.config.base import _models_in
from rtmeg.config.model import Config
from rtmeg.drivers import make_driver
from rtmeg.storage.config_file import load_config

ROOT = Path(__file__).parents[1]


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


@pytest.mark.parametrize("section", Config.model_fields)
def test_the_config_reference_lists_exactly_the_keys_there_are(section):
    text = re.search(rf"## `\[+{section}\]+`(.*?)(?=\n## |\Z)", page("config.md"), re.S)[1]
    column = 2 if section == "clean" else 1
    cells = [line.split("|")[column] for line in text.splitlines() if line.startswith("| ")]
    models = _models_in(Config.model_fields[section].annotation)
    assert set(re.findall(r"`(\w+)`", " ".join(cells))) == {
        k for m in models for k in m.model_fields
    } - {"step"}


@pytest.mark.parametrize(
    ("name", "result"), [("python-api.md", "cleaned"), ("simulator.md", "samples")]
)
def test_the_first_example_runs(name, result):
    names = {}
    exec(re.search(r"```python\n(.*?)```", page(name), re.S)[1], names)
    assert len(names[result]) == 202


@pytest.mark.parametrize(
    "path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.name
)
def test_shipped_configs_are_valid(path):
    source = load_config(path).source
    assert make_driver(source.driver, source.model_extra, path.parent).settings is not None
