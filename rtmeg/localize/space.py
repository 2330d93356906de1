"""Where sources may be: their positions, neighbours and lead fields."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from rtmeg.errors import InputError
from rtmeg.localize.grid import sphere_grid
from rtmeg.physics import shells
from rtmeg.physics.sphere import lead_field, tangents
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.head import Head, sensor_picks
from rtmeg.types import Indices, Matrix

Sensors = Literal["meg", "eeg", "both"] | None
_KINDS = {"meg": ("mag", "grad"), "eeg": ("eeg",), "both": ("mag", "grad", "eeg")}
_SILENT_CENTRE = 0.002
_LARGEST_LEAD = 1 << 30  # bytes


def choose_sensors(array: SensorArray, sensors: Sensors) -> Indices:
    """The located channels of these kinds; by default MEG if there is any, else EEG."""
    picks = array.picks(*_KINDS[sensors], located=True) if sensors else sensor_picks(array)
    if not len(picks):
        raise InputError(
            f"No {(sensors or 'both').upper().replace('BOTH', 'MEG or EEG')} channel has a position. "
            "Add [sensors] geometry."
        )
    return picks


def check_spacing(array: SensorArray, radius: float, spacing: float) -> None:
    """Refuse a grid that is too coarse or too large for a brain of about this radius."""
    count = 4.2 * (radius / spacing) ** 3
    if spacing > radius / 2 or 24 * count * len(array) > _LARGEST_LEAD:
        raise InputError(
            f"A spacing of {spacing:g} m gives about {count:.0f} sources. Choose one near 0.0065."
        )


def ball(centre: Sequence[float], radius: float) -> tuple[Matrix, float]:
    """Some points within `radius` of `centre`, or that one alone, and their spacing."""
    spacing = radius / 2.5
    offsets = np.vstack([np.zeros(3), *([sphere_grid(radius, spacing)] if radius else [])])
    return offsets + centre, spacing


@dataclass(frozen=True, eq=False)
class SourceSpace:
    """Sources at `positions`, in the array's frame, as the channels `picks` see them.

    `lead` is (all channels, sources, k) for unit moments along `axes`, (sources, k, 3). If
    `fixed`, only the last axis is used. `edges` are pairs of neighbours. `vertices` number the
    sources as MNE does, in one list for a volume and in two for a cortex.
    """

    positions: Matrix
    picks: Indices
    lead: Matrix = field(repr=False)
    axes: Matrix = field(repr=False)
    edges: Indices = field(repr=False)
    vertices: tuple[Indices, ...] = field(repr=False)
    fixed: bool = False

    @classmethod
    def grid(
        cls,
        array: SensorArray,
        head: Head | None = None,
        spacing: float = 0.0065,
        sensors: Sensors = None,
    ) -> Self:
        """A cubic grid in the sphere. EEG sees it through three shells that reach the electrodes."""
        head, picks = head or Head.fit(array), choose_sensors(array, sensors)
        radius = _reach(array, head, picks)
        check_spacing(array, radius, spacing)
        return cls._in_sphere(array, head, picks, sphere_grid(radius, spacing), spacing)

    @classmethod
    def region(cls, array: SensorArray, head: Head, centre: Sequence[float], radius: float) -> Self:
        """Some sources within `radius` of `centre`, or that one alone."""
        return cls.at(array, head, *ball(centre, radius), f"at {list(centre)}")

    @classmethod
    def at(cls, array: SensorArray, head: Head, points: Matrix, spacing: float, name: str) -> Self:
        """Those of a region's `points` that lie in the sphere."""
        picks = choose_sensors(array, None)
        points, reach = points - head.origin, _reach(array, head, picks)
        depths = np.linalg.norm(points, axis=1)
        points = points[(depths > _SILENT_CENTRE) & (depths <= reach)]
        if not len(points):
            raise InputError(
                f"The region {name} is empty: sources lie {_SILENT_CENTRE:g} to {reach:.3g} m "
                f"from {np.round(head.origin, 3).tolist()}. Give metres, in the {array.frame} frame."
            )
        return cls._in_sphere(array, head, picks, points, spacing)

    @classmethod
    def _in_sphere(
        cls, array: SensorArray, head: Head, picks: Indices, points: Matrix, spacing: float
    ) -> Self:
        """`points` are relative to the head's centre."""
        lead = lead_field(array, head.origin, points + head.origin)
        eeg, electrodes, scalp = _scalp(array, head, picks)
        if len(eeg):
            lead[eeg] = shells.eeg_lead_field(electrodes, points, scalp)
            axes = np.broadcast_to(np.eye(3), (len(points), 3, 3))
        else:  # a radial moment has no magnetic field
            axes = tangents(points)
            lead = np.ascontiguousarray((axes @ lead.transpose(1, 2, 0)).transpose(2, 0, 1))
        edges = near_pairs(points, 1.01 * spacing)
        return cls(points + head.origin, picks, lead, axes, edges, (np.arange(len(points)),))

    @classmethod
    def free(cls, points: Matrix, picks: Indices, lead: Matrix, spacing: float) -> Self:
        """Sources on a grid whose `lead` is for moments along x, y and z."""
        axes = np.broadcast_to(np.eye(3), (len(points), 3, 3))
        edges = near_pairs(points, 1.01 * spacing)
        return cls(points, picks, lead, axes, edges, (np.arange(len(points)),))

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def used(self) -> slice:
        """The axes along which sources may point."""
        return slice(-1, None) if self.fixed else slice(None)

    def audible(self, array: SensorArray) -> Self:
        """Without each source's faintest axis, if it has three and only MEG looks at it.

        That is judged under nominal noise: a baseline that held the source would hide its own axis.
        """
        if self.fixed or self.axes.shape[1] < 3 or np.isin(self.picks, array.of_kind("eeg")).any():
            return self
        seen = self.lead[self.picks] / array.nominal_noise[self.picks, None, None]
        mix = np.linalg.eigh(np.einsum("cnj,cnk->njk", seen, seen))[1][:, :, 1:].transpose(0, 2, 1)
        return replace(self, lead=np.einsum("njk,cnk->cnj", mix, self.lead), axes=mix @ self.axes)

    def seen_through(self, weights: Matrix) -> Matrix:
        """The lead fields under `weights` (rank, all channels), as (sources, used axes, rank)."""
        lead = self.lead[:, :, self.used]
        return (lead.reshape(len(lead), -1).T @ weights.T).reshape(*lead.shape[1:], -1)

    @cached_property
    def graph(self) -> tuple[Indices, Indices]:
        """Source i's neighbours are `graph[1][graph[0][i] : graph[0][i + 1]]`."""
        both = np.vstack([self.edges, self.edges[:, ::-1]])
        both = both[np.argsort(both[:, 0], kind="stable")]
        return np.searchsorted(both[:, 0], np.arange(len(self) + 1)), both[:, 1].copy()


def _scalp(array: SensorArray, head: Head, picks: Indices) -> tuple[Indices, Matrix, float]:
    """The electrodes among `picks`, their positions from the centre, and their mean distance."""
    eeg = np.intersect1d(picks, array.of_kind("eeg"))
    electrodes = array.head_loc[eeg, :3] - head.origin
    return eeg, electrodes, float(np.linalg.norm(electrodes, axis=1).mean()) if len(eeg) else np.inf


def _reach(array: SensorArray, head: Head, picks: Indices) -> float:
    return min(head.radius, 0.98 * shells.RADII[0] * _scalp(array, head, picks)[2])


def near_pairs(points: Matrix, distance: float) -> Indices:
    from scipy.spatial import KDTree

    pairs = KDTree(points).query_pairs(distance, output_type="ndarray")
    return pairs[np.lexsort(pairs.T[::-1])]
