"""Tests the placed channels against the room: first whole axes, then channel by channel."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial.distance import cdist

from rtmeg.check.faults import Fault, find_faults, testable, true_axis
from rtmeg.check.fit import Fit, Model, distant, independent, robust_fit
from rtmeg.check.patterns import Patterns, find_patterns
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.coils import all_opm
from rtmeg.sensors.geometry import sensor_and_axis
from rtmeg.types import Indices, Matrix, Vector

_CLEARLY_BETTER = 0.65  # a ratio of misfits
# The least departure that is a fault, as a share of the reading. A healthy gradiometer departs
# further, because its imbalance lets in some of the uniform field.
_SMALLEST, _SMALLEST_IN_GRADIOMETER = 0.2, 0.5
_ROUNDS = 4
_SAME_SITE = 0.005  # m
_STRONG = 20e-12  # T; no brain makes such a field in most of a helmet


@dataclass(frozen=True, eq=False)
class Axis:
    """The same axis of every sensor. `label` is its letter, if the names have one."""

    label: str
    rows: Indices


@dataclass(frozen=True, eq=False)
class Wiring:
    """What the room showed. Channels are numbered as in the array.

    `faults` include those of a `reversed_axis`. `unexplained` means that strong fields are there
    and that none fits the geometry. `axes_told` is false if a reversed axis would fit as well,
    and `either_axis` is true if the reversed one could be the other of two.
    """

    n_fields: int = 0
    n_tested: int = 0
    misfit: float = np.nan
    faults: list[Fault] = field(default_factory=list)
    reversed_axis: Axis | None = None
    either_axis: bool = False
    axes_told: bool = True
    unexplained: bool = False


def check_wiring(array: SensorArray, picks: Indices, spectra: Matrix, resolution: float) -> Wiring:
    """`spectra` holds a row for each of `picks`, which are placed magnetic channels."""
    model = Model.of(array, picks)
    patterns = find_patterns(spectra, resolution, model.units)
    if not len(patterns.bands):
        return Wiring()
    sites = cdist(array.loc[picks, :3], array.loc[picks, :3]) < _SAME_SITE
    axes = _axes(array, picks)
    axis, told = _reversed_axis(model, patterns, axes[:1] if len(axes) == 2 else axes)
    if not (settled := _settle(model, patterns, axis, sites)):
        rows = model.families[-1]
        margin = (np.abs(patterns.fields) - 10 * patterns.errors)[rows] / model.units[rows, None]
        return Wiring(unexplained=bool(np.median(margin, axis=0).max() > _STRONG))
    references = np.flatnonzero(np.array(array.kinds)[picks] == "ref_meg")
    against = sum(f.kind == "reversed" and i in references for i, f in settled[2].items())
    if axis and len(axes) == 2 and against > len(references) / 2:
        # Reversing either of two axes is the same to the helmet, but not to the references.
        axis, settled = axes[1], _settle(model, patterns, axes[1], sites) or settled
    (fields, fit, found), signs = settled, _signs(len(picks), axis)
    for i in axis.rows.tolist() if axis else ():
        found.setdefault(i, Fault(i, i))
    faults = []
    for i, fault in sorted(found.items()):
        place, gain, direction = fault.place, fault.gain * signs[i, 0], None
        if place == i and gain == 1:
            continue  # the one channel of a reversed axis that is right
        if place is None and array.bias is None and all_opm(array, picks[[i]]):
            direction = true_axis(signs[i] * fields[i], model.along[i] @ fit.terms, fit.spread[i])
        place = None if place is None else int(picks[place])
        faults.append(Fault(int(picks[i]), place, gain, direction))
    tested = testable(fit.expected, fit.spread)
    tested[list(found)] = True
    return Wiring(
        n_fields=fields.shape[1],
        n_tested=int(tested.sum()),
        misfit=float(fit.misfits.min()),
        faults=faults,
        reversed_axis=axis and Axis(axis.label, picks[axis.rows]),
        either_axis=bool(axis and len(axes) == 2 and not tested[references].any()),
        axes_told=told,
    )


def _settle(
    model: Model, patterns: Patterns, axis: Axis | None, sites: Matrix
) -> tuple[Matrix, Fit, dict[int, Fault]] | None:
    """The room's fields with `axis` reversed, their fit, and the faults by row; None in a quiet room.

    Many reversed channels hide some of the fields, so each round corrects those found so far.
    """
    smallest = np.where(model.gradiometers, _SMALLEST_IN_GRADIOMETER, _SMALLEST)
    signed = _signs(len(sites), axis) * patterns.fields
    turned, settled = np.ones((len(sites), 1)), None
    for _ in range(_ROUNDS):
        mended, errors = _room_fields(model, replace(patterns, fields=turned * signed))
        if not mended.shape[1]:
            break
        fields, fit = turned * mended, robust_fit(model, mended, errors)
        faults = find_faults(fields, fit.expected, fit.spread, sites, smallest)
        settled = fields, fit, {fault.channel: fault for fault in faults}
        before, turned = turned, np.ones_like(turned)
        turned[[fault.channel for fault in faults if fault.kind == "reversed"]] = -1.0
        if (turned == before).all():
            break
    return settled


def _room_fields(model: Model, patterns: Patterns) -> tuple[Matrix, Matrix]:
    """The distinct fields that come from outside the helmet, and their errors."""
    room = patterns.only(distant(model, robust_fit(model, patterns.fields, patterns.errors)))
    if not len(room.bands):
        return room.fields, room.errors
    mixes = independent(model, robust_fit(model, room.fields, room.errors))
    fields, errors = room.fields @ mixes, np.sqrt(room.errors**2 @ mixes**2)
    if not mixes.shape[1]:
        return fields, errors
    kept = distant(model, robust_fit(model, fields, errors))
    return fields[:, kept], errors[:, kept]


def _axes(array: SensorArray, picks: Indices) -> list[Axis]:
    """The helmet's channels by axis, the most radial last; none if there is only one axis.

    The axis is the letter that ends the name or else the channel's turn at its site.
    """
    helmet = np.flatnonzero(np.array(array.kinds)[picks] != "ref_meg")
    labels = np.array([sensor_and_axis(name)[1] for name in array.named(picks[helmet])])
    keys = labels
    if not all(labels):
        # Bad channels count too, or the others at their site would change turns.
        every = array.picks("mag", "grad", located=True)
        near = cdist(array.loc[picks[helmet], :3], array.loc[every, :3]) < _SAME_SITE
        keys = (near & (every < picks[helmet, None])).sum(axis=1)
    axes = [
        Axis(key if isinstance(key, str) else "", helmet[keys == key])
        for key in np.unique(keys).tolist()
        if (keys == key).sum() >= max(4, len(helmet) / 8)
    ]
    loc = array.loc[picks]
    outward = loc[:, :3] - loc[helmet, :3].mean(axis=0)
    radial = np.abs((outward * loc[:, 9:]).sum(axis=1))
    return sorted(axes, key=lambda axis: radial[axis.rows].mean()) if len(axes) > 1 else []


def _signs(n_channels: int, axis: Axis | None) -> Vector:
    signs = np.ones((n_channels, 1))
    if axis:
        signs[axis.rows] = -1.0
    return signs


def _reversed_axis(model: Model, patterns: Patterns, axes: list[Axis]) -> tuple[Axis | None, bool]:
    """The axis whose reversal fits the room clearly better, and whether the choice was clear."""
    if not axes:
        return None, True
    choices = [None, *axes]
    fields = (_signs(len(model.basis), axis) * patterns.fields for axis in choices)
    fits = [robust_fit(model, signed, patterns.errors) for signed in fields]
    misfits = np.array([fit.misfits for fit in fits]).clip(1e-3)
    best, room = misfits.min(axis=(0, 1)), np.any([distant(model, fit) for fit in fits], axis=0)
    if not room.any():
        return None, False
    scores = np.average(np.log(misfits).mean(axis=1)[:, room], axis=1, weights=best[room] ** -2)
    first, second = np.argsort(scores)[:2]
    margin = -np.log(_CLEARLY_BETTER)
    chosen = choices[first] if scores[0] - scores[first] > margin else None
    return chosen, bool(scores[second] - scores[first] > margin)
