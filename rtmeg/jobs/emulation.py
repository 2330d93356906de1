"""`rtmeg emulate`: the simulator or a recording, served as a device would."""

import json
import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import tomli_w

from rtmeg.config.model import Config
from rtmeg.drivers import Driver, PacedDriver
from rtmeg.emulators import Emulator, find_emulator
from rtmeg.errors import InputError
from rtmeg.jobs.job import Job
from rtmeg.text.tables import Table
from rtmeg.types import Json

_LINGER = 1.0  # seconds for a reader to fetch the last samples


def emulate(
    device: str, job: Job, port: int, save: Path | None, say: Callable[[str], None]
) -> None:
    """Serve until the source ends. `save` receives a config that reads the emulated device."""
    kind = find_emulator(device)
    if not (job.recording or job.config):
        config = Config.model_validate({"source": {"driver": "simulator", **kind.simulated}})
        job = job.model_copy(update={"config": config})
    with closing(job.make_driver()) as driver:
        array = driver.open()
        with closing(kind(array, port)) as emulator:
            if save:
                _save_rig(emulator, save)
            keys = "".join(
                f"\n{key} = {json.dumps(value)}" for key, value in emulator.source.items()
            )
            hint = f"{save} reads it" if save else "--save writes a config with the geometry too"
            say(f"# Emulating {device}; {hint}.\n[source]{keys}")
            while not emulator.awaited:
                time.sleep(0.01)
            _serve(driver, emulator, job.limit(array) or np.iinfo(int).max)
            time.sleep(_LINGER)


def _serve(driver: Driver, emulator: Emulator, limit: int) -> None:
    if isinstance(driver, PacedDriver):
        driver.block_seconds = max(driver.block_seconds, emulator.least_samples / driver.sfreq)
    sent = 0
    with suppress(EOFError):
        while sent < limit:
            if chunk := driver.read(0.1):
                emulator.send(chunk.data[:, : limit - sent])
                for event in chunk.events:
                    if event.kind == "marker":
                        emulator.mark(event._replace(sample=sent + event.sample))
                sent += chunk.data.shape[1]


def _save_rig(emulator: Emulator, path: Path) -> None:
    array, helmet = emulator.array, path.with_name(f"{path.stem}_helmet.tsv")
    placed = {name: i for name, i in emulator.channels.items() if array.located[i]}
    if taken := [p for p in (path, helmet) if p.exists()]:
        raise InputError(f"{taken[0]} exists. Choose another --save; nothing is overwritten.")
    config: Json = {"source": emulator.source}
    if placed:
        table = Table(helmet, ["name", "Px", "Py", "Pz", "Ox", "Oy", "Oz"])
        for name, i in placed.items():
            numbers = array.head_loc[i, [0, 1, 2, 9, 10, 11]].tolist()
            table.add(dict(zip(table.columns, [name, *numbers], strict=True)))
        table.flush()
        references = [name for name, i in placed.items() if array.kinds[i] == "ref_meg"]
        config["sensors"] = {"geometry": helmet.name, "references": references}
    path.write_text(tomli_w.dumps(config), encoding="utf-8")
