"""What a user is told of flags and of epochs that were left out."""

from rtmeg import Event, Flag, Result
from rtmeg.cli.terminal import Terminal
from rtmeg.storage.warnings import Warnings


def test_the_terminal_gives_the_reason_in_place_of_a_flagged_dipole(capsys):
    terminal, stage = Terminal(False), {"latency": None, "skipped": 0}
    array = {"sfreq": 100.0, "names": ["a"], "notes": []}
    terminal.hear("info", {"array": array, "source": "a", "chain": [], "analyses": []})
    terminal.hear("dipole", {"x": 0.077, "y": 0, "z": 0, "gof": 0.5, "flags": Flag.NO_SOURCE.value})
    status = {"state": "stopping", "alarms": [], "sample": 1, "rate": 1, "gaps": 0}
    terminal.hear("status", status | {"shielding": None, "stages": {"clean": stage}})
    terminal.hear("totals", {"stages": {}, "samples": 1, "gaps": 0, "lost": 0, "folder": None})
    said = capsys.readouterr().out
    assert "no trusted dipole (no clear source)" in said and "77" not in said


def test_epochs_lost_to_edges_and_warm_up_matter_only_if_none_is_left():
    warnings = Warnings()
    for why in ("warming up", "warming up", "samples are missing, or lie beyond the stream"):
        warnings.note(Result.of_event(Event(0, "rejected", f"1: {why}")))
    assert not list(warnings.lines([]))
    assert "3 epochs were left out" in list(warnings.lines(["evoked.tsv"]))[-1]
    warnings.note(Result.of_event(Event(0, "rejected", "1: A swings too far")))
    assert list(warnings.lines([])) == ["1 epochs were left out, most often for: A swings too far."]
