"""The tutorial's commands, in its own order, but shortened and without a window."""

import re
import shlex
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from typer.main import get_command
from typer.testing import CliRunner

from rtmeg.cli import app
from tests.support.running import Live, positions, table, wait_until

TEXT = (Path(__file__).parents[1] / "docs" / "tutorial.md").read_text(encoding="utf-8")
SHORTER = {
    "run": ["--headless", "--duration", "2"],
    "replay": ["--headless", "--duration", "0.5"],
    "check": ["--duration", "2"],
}
# A process less for each: nothing below reads the first, and the second would not have begun.
SPARED = {"demo.toml": "[mvar]", "megin.toml": "[dipole]"}


def commands():
    """Those in the code blocks, and those that a sentence tells the reader to run."""
    found = re.findall(r"^rtmeg (.+)|run `rtmeg (.+?)`", TEXT, re.M)
    return [shlex.split(block or inline) for block, inline in found]


def edit(name, old, new):
    text = Path(name).read_text(encoding="utf-8")
    assert old in text
    Path(name).write_text(text.replace(old, new), encoding="utf-8")


def follow(name, arguments, stack):
    """What the command prints."""
    if name == "view":  # it waits for a key, so its arguments are only parsed
        get_command(app).commands[name].make_context(name, arguments)
        return ""
    if name == "emulate":  # on a free port in place of the rig's
        *device, port = arguments
        emulator = stack.enter_context(Live(".", name, *device, 0))
        free = wait_until(lambda: re.search(r"port = \d+\n", emulator.output))[0]
        edit("megin.toml", f"port = {port}\n", free)
        return emulator.output
    if "--config" in arguments:
        edit("demo.toml", "[dipole]\nwindow = 0.1", "[dipole]\nwindow = 0.3")
    if name == "run" and (last := SPARED.get(arguments[0])):
        config = Path(arguments[0])
        config.write_text(config.read_text("utf-8").partition(last)[0], encoding="utf-8")
    words = [name, *arguments, *SHORTER.get(name, [])]
    done = CliRunner().invoke(app, words, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.output


def test_the_tutorial_can_be_followed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ExitStack() as stack:
        said = {name: follow(name, arguments, stack) for name, *arguments in commands()}

    for file in re.findall(r"^\| `(.+?)`", TEXT, re.M):
        assert Path("first", file).is_file()
    for file in re.findall(r"`(\w+/\w+\.\w+)`", TEXT):
        assert Path(file).is_file()
    first, again, longer = (table(f"{name}/dipoles.tsv") for name in ("first", "again", "longer"))
    assert np.median(first["gof"][first["flags"] == 0]) > 0.9
    same = again[np.isin(again["sample"], first["sample"])]  # a busy machine skips windows live
    assert np.median(np.linalg.norm(positions(same) - positions(first), axis=1)) < 1e-3
    assert len(longer) < len(again)
    assert Path(said["report"].removeprefix("Saved in ").strip()).is_file()
    assert len(table("training/feedback.tsv")) > 10
    assert "204 grad" in said["inspect"]
    assert re.search(r'it ends with "(.+?)"', TEXT)[1] in said["check"]
    assert "0 gaps" in said["run"] and Path("rehearsal/acquired_raw.fif").is_file()
