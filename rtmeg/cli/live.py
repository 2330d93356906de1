"""The commands that stream: demo, run, replay, bench, view and emulate."""

import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtmeg.cli.init import CONFIGS
from rtmeg.cli.options import ConfigFile, Duration, Headless, KeyPath, Out
from rtmeg.errors import InputError

if TYPE_CHECKING:
    from rtmeg.jobs.job import Job
    from rtmeg.runtime.day.desk import Desk

_RUNS = Path("runs")


def demo(headless: Headless = False, duration: Duration = None, out: Out = None) -> None:
    """Run a simulated OPM helmet through the whole pipeline."""
    from rtmeg.jobs.job import job_for_config

    _stream(job_for_config(CONFIGS / "demo.toml", duration), out, headless)


def run(
    config: Annotated[Path, typer.Argument(help="A config with a [source].")],
    headless: Headless = False,
    duration: Duration = None,
    out: Out = None,
    preview: Annotated[
        bool, typer.Option("--preview", help="Save nothing until told to; runs then go into --out.")
    ] = False,
) -> None:
    """Stream from the config's [source] and record it (by default under runs/)."""
    from rtmeg.folder import naming
    from rtmeg.jobs.job import job_for_config
    from rtmeg.runtime.day.desk import Desk

    job = job_for_config(config, duration)
    form = job.given.day
    if preview:
        _stream(job, None, headless, Desk.for_preview(out or _RUNS, form))
        return
    folder = out or (naming.claim(_RUNS, form) if naming.is_named(form) else _dated_folder())
    desk = Desk(folder.absolute().parent, form, False) if form != type(form)() else None
    try:
        _stream(job, folder, headless, desk)
    finally:
        if not (out or any(folder.iterdir())):
            folder.rmdir()


def replay(
    recording: Annotated[Path, typer.Argument(help="A recording or a run folder.")],
    config: ConfigFile = None,
    headless: Headless = False,
    duration: Duration = None,
    out: Out = None,
    speed: Annotated[
        float,
        typer.Option(min=0.01, max=1000, metavar="X", help="Stream at this many times real time."),
    ] = 1.0,
    loop: Annotated[bool, typer.Option("--loop", help="Start over at the end.")] = False,
) -> None:
    """Stream a recording or a run folder as if it were live."""
    from rtmeg.jobs.job import job_for_recording

    job = job_for_recording(recording, config, duration=duration, speed=speed, loop=loop)
    _stream(job, out, headless)


def bench(
    config: Annotated[Path, typer.Argument(help="The config to try.")],
    recording: Annotated[
        Path | None, typer.Argument(help="A recording to replay in place of the config's [source].")
    ] = None,
    headless: Headless = False,
    duration: Duration = None,
) -> None:
    """Say whether this machine keeps up with a config, and with what headroom.

    It runs for about twelve seconds, recording into a temporary folder here, and prints what each
    stage costs. The headroom is how many times that load the busiest stage, or all cores, could
    carry. It exits non-zero if the machine does not keep up.
    """
    from rtmeg.cli import headroom
    from rtmeg.jobs.job import job_for_config, job_for_recording

    if recording:
        job = job_for_recording(recording, config, duration=duration, loop=True)
    else:
        job = job_for_config(config, duration)
    headroom.bench(job, _window_wanted(headless))


def view(
    address: Annotated[
        str | None,
        typer.Argument(help="The pipeline's address. By default, that of the run on this machine."),
    ] = None,
    keys: KeyPath = None,
    participant: Annotated[
        bool, typer.Option("--participant", help="Show the feedback alone, full screen.")
    ] = False,
    screen: Annotated[
        int,
        typer.Option(min=0, metavar="N", help="The number of the participant's screen, from 0."),
    ] = 0,
) -> None:
    """Attach a display to a running pipeline."""
    from rtmeg.display.screen import screen_problem
    from rtmeg.transport.client import control_port
    from rtmeg.transport.registry import find_address

    if problem := screen_problem():
        raise InputError(problem)
    address = address or find_address()
    control_port(address, keys)  # fails plainly if nothing is there

    from rtmeg.display.app import run_display

    run_display(address, keys, screen=screen if participant else None)


def emulate(
    device: Annotated[
        str,
        typer.Argument(
            help="One of lsl, fieldtrip, neuro1, qzfm, qtfm, qtfm-gen1, serial and serial-binary."
        ),
    ],
    source: Annotated[
        Path | None,
        typer.Argument(
            metavar="[RECORDING|CONFIG]", help="What to serve. By default, the simulator."
        ),
    ] = None,
    port: Annotated[
        int,
        typer.Option(
            min=0, max=65535, metavar="N", help="The TCP port to serve on. 0 is any free one."
        ),
    ] = 0,
    save: Annotated[
        Path | None, typer.Option(metavar="TOML", help="Write a config that reads the device.")
    ] = None,
    duration: Duration = None,
    loop: Annotated[bool, typer.Option("--loop", help="Start over at the end.")] = False,
) -> None:
    """Serve the simulator or a recording in a device's protocol, to rehearse without hardware."""
    from rtmeg.jobs import emulation
    from rtmeg.jobs.job import Job, is_config, job_for_config, job_for_recording

    if source is None:
        job = Job(duration=duration)
    elif is_config(source):
        job = job_for_config(source, duration)
    else:
        job = job_for_recording(source, duration=duration, loop=loop)
    with suppress(KeyboardInterrupt):
        emulation.emulate(device, job, port, save, print)


def _window_wanted(headless: bool) -> bool:
    from rtmeg.display.screen import screen_problem

    if not headless and (problem := screen_problem()):
        print(f"{problem}\nRunning without a window.", file=sys.stderr)
        return False
    return not headless


def _stream(job: "Job", out: Path | None, headless: bool, desk: "Desk | None" = None) -> None:
    from rtmeg.cli.terminal import Terminal
    from rtmeg.runtime.run import run_live

    window = _window_wanted(headless)
    with Terminal(chosen=job.config is None, typing=bool(desk and desk.preview)) as terminal:
        run_live(job, out, window, terminal.hear, desk, terminal.orders)


def _dated_folder() -> Path:
    stamp = time.strftime("%Y%m%d-%H%M%S")
    for number in range(1, 1000):
        folder = _RUNS / (stamp if number == 1 else f"{stamp}-{number}")
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            continue
        return folder
    raise InputError("Cannot make a new folder under runs/. Give --out.")
