"""`rtmeg init`, and the configs that it hands out."""

import re
import tomllib
from contextlib import closing

import numpy as np
import pytest

from hardware_drivers.simulator import Simulation
from rtmeg.acquire.sensors import apply_sensors
from rtmeg.cli.init import CONFIGS, init, manual
from rtmeg.config.model import Config
from rtmeg.emulators import find_emulator
from rtmeg.errors import InputError
from rtmeg.folder.config_file import load_config
from rtmeg.jobs.cleaning import build_chain
from rtmeg.stream.block import Block
from tests.support.devices import opened, repeating


def test_a_config_is_written_once(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    init("FieldLine")
    assert load_config(tmp_path / "fieldline.toml").source.driver == "lsl"
    (tmp_path / "fieldline.toml").write_text("mine")
    with pytest.raises(InputError, match="nothing is overwritten"):
        init("fieldline")
    assert (tmp_path / "fieldline.toml").read_text() == "mine"


@pytest.mark.parametrize("rig", sorted(path.stem for path in CONFIGS.glob("*.toml")))
def test_a_config_says_where_the_pages_that_it_names_are(rig, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    init(rig)
    text = (tmp_path / f"{rig}.toml").read_text("utf-8")
    assert str(manual()) in text
    assert all((manual() / page).is_file() for page in re.findall(r"\S+\.md", text))
    assert tomllib.loads(text) == tomllib.loads((CONFIGS / f"{rig}.toml").read_text("utf-8"))


def test_no_rig_or_a_wrong_one_lists_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    init()
    with pytest.raises(InputError) as refusal:
        init("../pyproject")
    for said in (capsys.readouterr().out, str(refusal.value)):
        assert re.findall(r"^  (\w+) +\w", said, re.M) == sorted(
            p.stem for p in CONFIGS.glob("*.toml")
        )
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("rig", ["neuro1", "qzfm", "qtfm"])
def test_a_rigs_config_removes_offset_and_mains_from_its_emulators_channels(rig):
    content = tomllib.loads((CONFIGS / f"{rig}.toml").read_text())
    kind, source = find_emulator(rig), content["source"]
    simulation = Simulation(**kind.simulated)
    with (
        closing(kind(simulation.array, 0)) as emulator,
        repeating(lambda: emulator.awaited and emulator.send(simulation.read(4))),
    ):
        if "ports" in source:
            source["ports"] = emulator.source["ports"][:2]
        else:
            source["port"] = emulator.source["port"]
        with opened(**source, timeout=60, **{"settle": 0.05} if rig == "qzfm" else {}) as (
            _,
            array,
        ):
            config = Config.model_validate(content)
            array = apply_sensors(array, config.sensors)
    times = np.arange(array.samples(4.0)) / array.sfreq
    phases = np.random.default_rng(0).uniform(0, 6, (len(array), 1))
    field = 1e-9 + 1e-10 * np.sin(2 * np.pi * 50 * times + phases)
    cleaned = np.hstack([b.data for b in build_chain(config, array).process(Block(0, field))])
    assert np.abs(cleaned[array.of_kind("mag"), -100:]).max() < 1e-12
