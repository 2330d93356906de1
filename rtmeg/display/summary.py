"""The run's condition in words, for the status line. Free of Qt."""

from typing import Literal, NamedTuple

from rtmeg.display.state import RunState
from rtmeg.display.units import clock
from rtmeg.sensors.units import MISSING, quantity

Level = Literal["good", "plain", "warning"]


class Reading(NamedTuple):
    text: str
    level: Level = "plain"


def condition(state: RunState) -> Reading:
    """One word for the run as a whole."""
    if state.ended:
        return Reading("Ended")
    if state.silence:
        return Reading("Silent", "warning")
    if state.status and state.status.state == "running":
        return Reading("Replay" if state.status.replay else "Live", "good")
    return Reading(state.status.state.capitalize() if state.status else "Waiting")


def readings(state: RunState) -> dict[str, Reading]:
    """The figures of the status line, by caption."""
    status, part = state.status, state.live
    latency = status.latency("feedback", "dipole", "clean") if status else None
    rate, gaps, shielding = (status.rate, status.gaps, status.shielding) if status else (None,) * 3
    gap_text = MISSING if gaps is None else str(gaps)
    if status and gaps and part:
        gap_text += f" ({quantity(status.lost / part.array.sfreq, 's')})"
    recording = status.recording if status else None
    saving = Reading("off" if status else MISSING)
    if recording:
        saving = Reading("ended") if state.ended else Reading("on", "good")
    left = recording.seconds_left if recording else None
    disk = (
        MISSING
        if left is None
        else f"{left / 3600:.0f} h"
        if left > 7200
        else f"{left / 60:.0f} min"
    )
    return {
        "time": Reading(clock(part.now / part.array.sfreq) if part else MISSING),
        "rate": Reading(MISSING if rate is None else f"{rate:.0f} Hz"),
        "latency": Reading(MISSING if latency is None else f"{1e3 * latency:.1f} ms"),
        "gaps": Reading(gap_text, "warning" if gaps else "plain"),
        "shielding": Reading(MISSING if shielding is None else f"{shielding:z.1f} dB"),
        "recording": saving,
        "disk left": Reading(disk, "warning" if left is not None and left < 1800 else "plain"),
    }


def alarms(state: RunState) -> list[str]:
    """What needs the operator now."""
    found = list(state.status.alarms) if state.status else []
    if state.silence and (state.part or state.status):
        found.insert(
            0,
            f"Nothing has come from {state.address} for {state.silence:.0f} s. "
            "What is shown is old. Check the pipeline and the network.",
        )
    return list(dict.fromkeys([*found, *state.faults]))


def notice(state: RunState) -> str:
    """What the operator should know but need not act on."""
    if state.ended:
        return (
            "The run has ended. These are its last seconds." if state.part else "The run has ended."
        )
    if state.paused:
        return "The view is paused, and the run goes on. Space resumes."
    if state.silence and not (state.part or state.status):
        return f"No pipeline answers at {state.address} yet. Check the address and any keys."
    return ""
