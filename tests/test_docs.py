import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from typer.main import get_command

from docs import generate
from rtmeg.clean.filters import FilterSettings
from rtmeg.cli import app
from rtmeg.config.model import Config
from rtmeg.config.runtime import DaySettings
from rtmeg.drivers import make_driver
from rtmeg.folder.config_file import load_config
from rtmeg.settings import Section, _models_in, validate
from tests.support.running import Live

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def test_the_generated_pages_are_current():
    for path, text in generate.pages().items():
        assert path.read_text(encoding="utf-8") == text, "run `make docs`"


def tables_in(model):
    yield model
    for field in model.model_fields.values():
        for inner in _models_in(field.annotation):
            yield from tables_in(inner)


@pytest.mark.parametrize("name", ["config.md", "drivers.md"])
def test_every_key_is_described_in_the_reference(name):
    text, roots = page(name), [Config] if name == "config.md" else generate.drivers().values()
    for model in (table for root in roots for table in tables_in(root)):
        for key in model.model_fields:
            assert generate.describe(model, key).meaning.replace("|", r"\|") in text, (model, key)


class Pause(Section):
    length: float | None = None
    """How long it lasts. See [the rules](docs/faults.md).
    Unit: s. Default: 0.5, or less."""
    reason: str = ""


def test_a_description_gives_its_unit_and_default_and_must_be_there():
    meaning = "How long it lasts. See [the rules](faults.md)."
    assert generate.describe(Pause, "length") == (meaning, "s", "0.5, or less")
    with pytest.raises(ValueError, match="reason needs a description"):
        generate.describe(Pause, "reason")


@pytest.mark.parametrize(
    ("option", "model", "key"),
    [
        ("subject", DaySettings, "subject"),
        ("session", DaySettings, "visit"),
        ("task", DaySettings, "task"),
        ("mains", FilterSettings, "mains"),
    ],
)
def test_an_option_that_is_also_a_key_begins_with_the_keys_words(option, model, key):
    helps = {own.name: own.help for own in get_command(app).commands["export"].params}
    assert helps[option].startswith(generate.describe(model, key).meaning.partition(". ")[0])


def test_the_index_leads_to_every_page():
    linked = set(re.findall(r"\]\((.+?)\)", page("README.md")))
    assert linked == {path.name for path in PAGES} - {"README.md"}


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
