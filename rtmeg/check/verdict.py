"""Runs every test on a capture, and words what was found and what could not be told.

Only a suspect channel is ever named. All others are counted.
"""

from dataclasses import dataclass, field

import numpy as np

from rtmeg.check.capture import Capture
from rtmeg.check.faults import Fault
from rtmeg.check.fit import FEWEST_CHANNELS
from rtmeg.check.levels import line_near, silent, unit_problem
from rtmeg.check.patterns import spectrum
from rtmeg.check.wiring import Wiring, check_wiring
from rtmeg.config.sensors import SensorSettings
from rtmeg.errors import InputError
from rtmeg.sensors.array import FIELD_KINDS, SensorArray
from rtmeg.sensors.coils import all_opm
from rtmeg.types import Indices, Matrix

_FEWEST_SAMPLES = 64
_MOST_MISSING = 0.01  # the share of a channel's samples that may be non-finite
_RATE_TOLERANCE = 0.002
_MAINS_TOLERANCE = 0.006  # the grid itself strays by up to 0.4 %
_BASELINE = 0.01  # m; a gradiometer's noise over this length is like a magnetometer's
_KINDS = {"mag": "sensors", "grad": "gradiometers", "ref_meg": "references"}
_LOUDER = "Move a magnet about, 2 m or more from the helmet, and check again."


@dataclass
class Verdict:
    """Sentences on what is wrong, what is right and what is unknown, and the `faults` behind them."""

    findings: list[str] = field(default_factory=list)
    passed: list[str] = field(default_factory=list)
    untold: list[str] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)


def judge(capture: Capture, settings: SensorSettings) -> Verdict:
    array, verdict = capture.array, Verdict()
    if capture.data.shape[1] < _FEWEST_SAMPLES:
        raise InputError(
            f"A check needs at least {_FEWEST_SAMPLES} samples, and there are only "
            f"{capture.data.shape[1]}. Give it some seconds."
        )
    data, picks = _usable(capture, verdict)
    resolution = array.sfreq / data.shape[1]
    spectra = np.zeros((len(array), data.shape[1] // 2 + 1), dtype=complex)
    if len(picks):
        spectra[picks] = spectrum(data[picks])
    magnetic = np.intersect1d(picks, array.of_kind(*FIELD_KINDS))
    _wiring(array, magnetic, spectra, resolution, verdict)
    top = min(0.4 * array.sfreq, array.lowpass or np.inf)
    density = spectra[:, 2 : max(8, round(top / resolution))] / np.sqrt(resolution)
    _levels(array, magnetic, data, density, verdict)
    if capture.live:
        _rate_by_clock(capture, verdict)
    else:
        power = np.median(np.abs(spectra[picks]) ** 2, axis=0) if len(picks) else np.zeros(0)
        _rate_by_mains(array, power, resolution, verdict)
    _triggers(capture, settings, verdict)
    return verdict


def _usable(capture: Capture, verdict: Verdict) -> tuple[Matrix, Indices]:
    """Finite samples with the vendor's compensation undone, and the channels that carry a signal."""
    array, data = capture.array, capture.data.copy()
    signals = np.array(
        [i for i in array.signals if array.names[i] not in array.bads], dtype=np.intp
    )
    if marked := len(array.signals) - len(signals):
        verdict.untold.append(f"Channels marked bad were not tested: {marked}.")
    finite = np.isfinite(data)
    present = finite[signals].any(axis=0)
    picks = []
    for i in signals:
        good = np.flatnonzero(finite[i])
        if not len(good) or len(good) < (1 - _MOST_MISSING) * present.sum():
            share = 1 - len(good) / data.shape[1]
            verdict.findings.append(f"{array.names[i]}: dead. {share:.0%} of it is not numbers.")
        elif not np.ptp(data[i, good]):
            verdict.findings.append(f"{array.names[i]}: dead. Its value never changes.")
        else:
            picks.append(i)
            if len(good) < data.shape[1]:
                data[i] = np.interp(np.arange(data.shape[1]), good, data[i, good])
    data[~np.isfinite(data)] = 0.0
    for table in array.compensations:
        if table.grade == array.grade:
            rows, references = array.find(table.sensors), array.find(table.references)
            data[rows] += np.array(table.weights) @ data[references]
    return data, np.array(picks, dtype=np.intp)


def _wiring(
    array: SensorArray, magnetic: Indices, spectra: Matrix, resolution: float, verdict: Verdict
) -> None:
    placed = magnetic[array.located[magnetic]]
    helmet = np.setdiff1d(placed, array.of_kind("ref_meg"))
    if len(helmet) < FEWEST_CHANNELS:
        verdict.untold.append(
            f"Signs, gains and places were not tested: that needs {FEWEST_CHANNELS} working sensors "
            f"with a position and axis, and there are {len(helmet)}. See [sensors] geometry."
        )
        return
    if array.maxfiltered or any(projector.active for projector in array.projectors):
        verdict.untold.append(
            "Signs, gains and places were not tested: SSS or projectors have already removed the "
            "room's field and mixed the channels. Check the recording as it was acquired."
        )
        return
    if unplaced := len(magnetic) - len(placed):
        verdict.untold.append(f"Channels with no position were tested only for life: {unplaced}.")
    # A SQUID system's references differ from its sensors, and have conventions of their own.
    coils = {array.coils[i] for i in helmet}
    picks = placed[[array.coils[i] in coils or all_opm(array, np.array([i])) for i in placed]]
    wiring = check_wiring(array, picks, spectra[picks], resolution)
    verdict.faults = wiring.faults
    if wiring.unexplained:
        verdict.findings.append(
            "The geometry as a whole does not fit: the channels share a strong field that no distant "
            "source explains. Check the table, its slots, and the order and gains of the axes, or "
            "remove what is magnetic near the helmet."
        )
    elif not wiring.n_fields:
        verdict.untold.append(
            f"The room is too quiet to tell signs, gains and places in these seconds. {_LOUDER}"
        )
    else:
        verdict.findings += _fault_lines(array, wiring)
        _reach(wiring, len(placed), verdict)


def _fault_lines(array: SensorArray, wiring: Wiring) -> list[str]:
    lines, faults = [], wiring.faults
    if axis := wiring.reversed_axis:
        whole = [f.channel for f in faults if f.kind == "reversed" and f.channel in axis.rows]
        faults = [f for f in faults if f.channel not in whole]
        name = f"The whole {axis.label} axis" if axis.label else "A whole axis"
        lines.append(f"{name} is reversed against the rest: {', '.join(array.named(whole))}.")
    places = {f.channel: f.place for f in faults if f.gain == 1}
    for fault in faults:
        if fault.place is None:
            text = "not where the geometry says, or not pointing that way."
            if fault.axis is not None:
                angle = np.degrees(
                    np.arccos(np.clip(fault.axis @ array.loc[fault.channel, 9:], -1, 1))
                )
                text += f" An axis {angle:.0f}° from the stated one explains it."
        elif fault.kind == "swapped":
            other = array.names[fault.place]
            mutual = fault.gain == 1 and places.get(fault.place) == fault.channel
            sign = "the opposite of " if fault.gain < 0 else ""
            text = (
                f"swapped with {other}."
                if mutual
                else f"swapped. It reads {sign}what {other} should."
            )
        else:
            text = {
                "reversed": "reversed.",
                "dead": "dead. It does not follow the room's field.",
                "mis-scaled": f"mis-scaled. Its gain is {fault.gain:.3g} times the others'.",
            }[fault.kind]
        lines.append(f"{array.names[fault.channel]}: {text}")
    return lines


def _reach(wiring: Wiring, n_placed: int, verdict: Verdict) -> None:
    """How much the room could tell."""
    fields = f"{wiring.n_fields} distinct field{'s' * (wiring.n_fields > 1)}"
    verdict.passed.append(
        f"{wiring.n_tested - len(wiring.faults)} of {n_placed} placed channels agree with the room's "
        f"{fields}. The clearest fits to {wiring.misfit:.1%}."
    )
    if weak := n_placed - wiring.n_tested:
        verdict.untold.append(
            f"The room is too quiet to tell the sign of {weak} of them. {_LOUDER}"
        )
    if wiring.n_fields < 3:
        verdict.untold.append(
            "With fewer than three fields, a wrong place can pass, or be taken for a wrong gain or sign."
        )
    if not wiring.axes_told:
        verdict.untold.append("The sign of one whole axis against the others is not certain.")
    if wiring.either_axis:
        verdict.untold.append(
            "Either axis could be the wrong one. The radial one was taken as right."
        )
    verdict.untold.append(
        "A distant source cannot show a sign or a gain that all channels share, a sensor that is "
        "shifted but not turned, or a swap between two that point the same way."
    )


def _levels(
    array: SensorArray, magnetic: Indices, data: Matrix, density: Matrix, verdict: Verdict
) -> None:
    explained = {fault.channel for fault in verdict.faults}
    for kind, label in _KINDS.items():
        picks = np.intersect1d(magnetic, array.of_kind(kind))
        for coil in sorted({array.coils[i] for i in picks}):
            alike = picks[[array.coils[i] == coil for i in picks]]
            verdict.findings += [
                f"{array.names[i]}: dead, or far too small. It has next to no noise."
                for i in alike[silent(density[alike])]
                if i not in explained
            ]
        # References are too few to tell their own noise from the room's.
        if not len(picks) or kind == "ref_meg" or array.maxfiltered:
            continue
        length = _BASELINE if kind == "grad" else 1.0
        if problem := unit_problem(length * data[picks].mean(axis=1), length * density[picks]):
            verdict.findings.append(
                f"The unit of the {label} is implausible: {problem}. Check the unit and the gain "
                "that the source states."
            )
    if not len(magnetic):
        verdict.untold.append(
            "The unit was not tested: no working channel is known to be magnetic."
        )


def _rate_by_clock(capture: Capture, verdict: Verdict) -> None:
    nominal = capture.array.sfreq
    if capture.lost:
        verdict.findings.append(
            f"{capture.lost} samples were lost. Check the connection, and the rate that is stated."
        )
    if capture.rate is None:
        verdict.untold.append("Too few blocks came to measure the rate. Use a longer --duration.")
        return
    rate, error = capture.rate
    measured = f"{rate:.5g} ± {max(error, 1e-4 * rate):.2g} Hz by this computer's clock"
    if abs(rate - nominal) > _RATE_TOLERANCE * nominal + 3 * error:
        verdict.findings.append(
            f"The true rate is {measured}, but the stated one is {nominal:g} Hz. Every frequency "
            f"and latency would be off by {abs(rate / nominal - 1):.1%}."
        )
    else:
        verdict.passed.append(f"The rate is {measured}.")


def _rate_by_mains(array: SensorArray, power: Matrix, resolution: float, verdict: Verdict) -> None:
    """A recording has no clock but the mains."""
    stated = array.line_freq
    lines = {
        mains: line
        for mains in ([stated] if stated else [50.0, 60.0])
        if (line := line_near(power, resolution, mains, 0.09))
    }
    tolerance = _MAINS_TOLERANCE + 0.2 * resolution / 50
    for mains in (50.0, 60.0, stated or 50.0):
        line = line_near(power, resolution, mains, tolerance)
        if line and abs(line / mains - 1) <= tolerance:
            verdict.passed.append(f"The mains is at {line:.2f} Hz, which bears out the rate.")
            return
    for mains, line in lines.items():
        # A lone line may be a fan or a pump.
        if stated or any(line_near(power, resolution, k * line, 0.002) for k in (2, 3)):
            verdict.findings.append(
                f"The mains appears at {line:.2f} Hz. If it was {mains:g} Hz, the true rate is "
                f"{array.sfreq * mains / line:.4g} Hz and not the stated {array.sfreq:g} Hz."
            )
            return
    verdict.untold.append("The true rate is unknown: the recording shows no clear mains line.")


def _triggers(capture: Capture, settings: SensorSettings, verdict: Verdict) -> None:
    """An idle line is a fault if the config asks for it. Otherwise it may be a spare."""
    seconds = f"{capture.watched:.3g} s"
    if settings.triggers:
        verdict.findings += [
            f"{name}: idle. This line of [sensors] triggers gave no trigger in {seconds}."
            for name in capture.idle
        ]
    elif capture.idle:
        verdict.untold.append(
            f"Trigger lines idle for {seconds}: {', '.join(capture.idle)}. If one should have "
            "fired, list it under [sensors] triggers and check again while it is sent codes."
        )
