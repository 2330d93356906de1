"""A sphere for the scalp, from digitised points that may stray or cover only part of it."""

import json
from typing import NamedTuple

import numpy as np

from rtmeg.sensors.array import SensorArray
from rtmeg.types import Json, Matrix, Vector

_FEWEST_POINTS = 20
_RADII = 0.035, 0.13  # m, from a preterm infant's head to well beyond an adult's
_STRAY = 0.025  # m from the sphere; an adult's scalp stays within 15 mm
_CELL = 0.02  # points this close (m) count once, so that a dense patch cannot outvote the rest
_SWAYED = 0.01  # m by which dense patches may move the centre
_TRIALS, _TRIAL_POINTS, _MOST_CELLS = 100, 5, 1000
_MOST_STRAY = 0.35  # share of the cells
_REACH = 0.4  # of the radius, towards each side and the top
_DEPTH = 0.15  # spread of directions along their thinnest axis: 0.29 for a hemisphere
_OFF_AXIS = 0.04  # m from the vertical through the point between the ears
_LANDMARK, _EEG_POINT, _HEAD_FRAME = 1, 3, 4  # FIF's codes
_LANDMARKS = {1: "lpa", 2: "nasion", 3: "rpa"}


class Sphere(NamedTuple):
    centre: Vector
    radius: float

    def heights(self, points: Matrix) -> Vector:
        """How far each point lies outside it."""
        return np.linalg.norm(points - self.centre, axis=1) - self.radius


class NoScalp(ValueError):
    """Why points do not stand for a scalp, as a clause about "its points"."""


def fit_sphere(points: Matrix) -> Sphere | None:
    """Centre and radius of the least-squares sphere; None if the points do not define one."""
    if len(points) < 4:
        return None
    mean = points.mean(axis=0)
    design = np.column_stack([2 * (points - mean), np.ones(len(points))])
    solution, _, rank, _ = np.linalg.lstsq(design, ((points - mean) ** 2).sum(axis=1), rcond=1e-4)
    if rank < 4:
        return None
    return Sphere(solution[:3] + mean, float(np.sqrt(solution[3] + solution[:3] @ solution[:3])))


def fit_scalp(points: Matrix) -> Sphere:
    """The least-squares sphere of points in the head frame, without the face and stray ones."""
    points = points[np.isfinite(points).all(axis=1)]
    points = points[~((points[:, 1] > 0) & (points[:, 2] < 0))]
    if len(points) < _FEWEST_POINTS:
        raise NoScalp(f"only {len(points)} of its points lie above or behind the face")
    cells = points[np.unique(np.round(points / _CELL), axis=0, return_index=True)[1]]
    even = _consensus(cells[:: -(-len(cells) // _MOST_CELLS)])
    if even is None or len(near := _near(even, cells)) < (1 - _MOST_STRAY) * len(cells):
        raise NoScalp("its points do not lie on a head-sized sphere")
    if not surrounds(near, even.centre) or np.linalg.norm(even.centre[:2]) > _OFF_AXIS:
        raise NoScalp("its points cover only part of the scalp")
    whole = fit_sphere(_near(even, points))
    return whole if whole and np.linalg.norm(whole.centre - even.centre) < _SWAYED else even


def surrounds(points: Matrix, centre: Vector) -> bool:
    """Whether points lie over a centre and on its four sides, deeply enough to fix it."""
    directions = (points - centre) / np.linalg.norm(points - centre, axis=1, keepdims=True)
    reach = min(directions.max(axis=0).min(), -directions[:, :2].min(axis=0).max())
    return bool(reach > _REACH and np.linalg.eigvalsh(np.cov(directions.T))[0] > _DEPTH**2)


def electrodes(array: SensorArray) -> Matrix:
    """EEG positions: the channels' own or, where those were dropped, the digitiser's."""
    if len(picks := array.picks("eeg", located=True)) >= _FEWEST_POINTS or not array.mne_info:
        return array.loc[picks, :3]
    return np.array([p["r"] for p in _digitised(array, _EEG_POINT)], dtype=float).reshape(-1, 3)


def landmarks(array: SensorArray, on_device: Json) -> Json | None:
    """The nasion, LPA and RPA in the head frame: those given in the device's, or the digitiser's."""
    if on_device and (transform := array.dev_head) is not None:
        return {name: (transform[:3] @ [*point, 1]).tolist() for name, point in on_device.items()}
    found = {_LANDMARKS.get(p["ident"], ""): p["r"] for p in _digitised(array, _LANDMARK)}
    points = np.array([found.get(name, [np.nan] * 3) for name in _LANDMARKS.values()], dtype=float)
    usable = np.isfinite(points).all() and points.any()
    return dict(zip(_LANDMARKS.values(), points.tolist(), strict=True)) if usable else None


def _digitised(array: SensorArray, kind: int) -> list[Json]:
    # MNE stores a named constant as an object.
    info = json.loads(array.mne_info or "{}", object_hook=lambda o: o.get("value", o))
    return [
        p for p in info.get("dig") or () if (p["kind"], p["coord_frame"]) == (kind, _HEAD_FRAME)
    ]


def _near(sphere: Sphere, points: Matrix) -> Matrix:
    return points[np.abs(sphere.heights(points)) < _STRAY]


def _consensus(points: Matrix) -> Sphere | None:
    """The head-sized sphere that suits most points, sought from small draws with a fixed seed."""
    draws = np.random.default_rng(0).integers(len(points), size=(_TRIALS, _TRIAL_POINTS))
    trials = [s for s in map(fit_sphere, (points, *points[draws])) if s and _head_sized(s)]
    best = min(
        trials, key=lambda s: np.minimum(np.abs(s.heights(points)), _STRAY).sum(), default=None
    )
    for _ in range(3):
        best = fit_sphere(_near(best, points)) if best else None
    return best if best and _head_sized(best) else None


def _head_sized(sphere: Sphere) -> bool:
    return _RADII[0] < sphere.radius < _RADII[1]
