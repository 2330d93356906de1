"""What a user is told of a slow start, of flags and of epochs that were left out."""

from types import SimpleNamespace

from numba import njit

from rtmeg import Event, Flag, Result
from rtmeg.cli.output import waits_shown
from rtmeg.cli.terminal import Terminal
from rtmeg.config.model import Config
from rtmeg.folder.warnings import Warnings
from rtmeg.runtime.journal import Totals
from rtmeg.transport.messages import DayStatus, Info, StageStatus, Status


def test_the_terminal_gives_the_reason_in_place_of_a_flagged_dipole(capsys):
    terminal, array = Terminal(False), {"sfreq": 100.0, "names": ["a"], "notes": []}
    terminal.hear(Config(dipole={}))
    terminal.hear(Info(array, None, None, [], "a", None, 1))
    terminal.hear(Result("dipole", 0, {"x": 0.077, "y": 0, "z": 0, "gof": 0.5}, Flag.NO_SOURCE))
    terminal.hear(Status("stopping", 1))
    terminal.hear(Totals(1, 0, 0, None, {}, None))
    said = capsys.readouterr().out
    assert "no trusted dipole (no clear source)" in said and "77" not in said


def test_the_terminal_does_not_say_recording_without_a_recorder(capsys, monkeypatch):
    monkeypatch.setattr("rtmeg.cli.terminal._LOG_SECONDS", -1)
    terminal, day = Terminal(False), DayStatus("recording", "run-01")
    terminal._sfreq = 100.0
    for state, words in ("ready", "RECORDING run-01"), ("starting", "RUN INTERRUPTED run-01"):
        terminal.hear(Status("running", rate=100, stages={"recorder": StageStatus(state)}, day=day))
        assert capsys.readouterr().out.startswith(words)


def test_compiling_is_announced_and_running_compiled_code_is_not(capsys):
    double = njit(lambda x: 2 * x)
    for first in (True, False):
        with waits_shown():
            assert double(2) == 4
        assert ("Compiling" in capsys.readouterr().out) == first


def test_epochs_lost_to_edges_and_warm_up_matter_only_if_none_is_left():
    warnings = Warnings()
    for why in ("warming up", "warming up", "samples are missing, or lie beyond the stream"):
        warnings.note(Result.of_event(Event(0, "rejected", f"1: {why}")))
    assert not list(warnings.lines([]))
    assert "3 epochs were left out" in list(warnings.lines(["evoked.tsv"]))[-1]
    warnings.note(Result.of_event(Event(0, "rejected", "1: A swings too far")))
    assert list(warnings.lines([])) == ["1 epoch was left out, most often for: A swings too far."]


def test_a_slow_start_counts_its_seconds_and_names_the_stages_that_it_waits_for(
    capsys, monkeypatch
):
    clock = SimpleNamespace(monotonic=lambda: 100.0)
    monkeypatch.setattr("rtmeg.cli.terminal.time", clock)
    terminal = Terminal(False)
    for now, clean in ((100, "starting"), (103, "starting"), (117, "ready")):
        clock.monotonic = lambda now=now: now
        stages = {"clean": StageStatus(clean), "dipole": StageStatus("starting")}
        terminal.hear(Status("starting", stages=stages))
    assert capsys.readouterr().out.splitlines() == [
        "starting for 3 s: clean, dipole",
        "starting for 17 s: dipole (a first run compiles for 20 s or more)",
    ]
