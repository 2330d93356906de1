"""The head as nested surfaces with their conductivities, read from MNE's or FreeSurfer's files."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from rtmeg.anatomy import progress
from rtmeg.anatomy.cache import Arrays, cached, digest
from rtmeg.anatomy.surface import Surface
from rtmeg.anatomy.volume import import_nibabel
from rtmeg.errors import InputError
from rtmeg.text.decoding import reading
from rtmeg.types import Matrix

_SCALP, _SKULL, _BRAIN, _MRI_FRAME = 4, 3, 1, 5  # FIF's codes
_LAYERS = [_SCALP, _SKULL, _BRAIN]
_BRAIN_CONDUCTIVITY = 0.3  # S/m; the magnetic field of one layer does not depend on it
_FREESURFER = b"\xff\xff\xfe"
_ENOUGH, _TOO_MANY = 5120, 12_000  # triangles in a surface that is to be solved
_WIDTHS = 0.05, 0.3  # m, of an inner skull at its longest


@dataclass(frozen=True, eq=False)
class Conductor:
    """One surface or three, the outermost first, with the conductivity within each (S/m).

    `key` stands for the model, wherever it is moved. `solved` is a file that holds its solution.
    """

    surfaces: tuple[Surface, ...]
    conductivities: tuple[float, ...]
    key: str
    solved: Path | None = None

    @property
    def skull(self) -> Surface:
        """The inner skull."""
        return self.surfaces[-1]

    def through(self, rigid: Matrix) -> Self:
        return replace(self, surfaces=tuple(surface.through(rigid) for surface in self.surfaces))

    def for_meg(self) -> Self:
        """Little current leaves the skull, so MEG alone is not worth solving three layers for."""
        if self.solved or len(self.surfaces) == 1:
            return self
        return type(self)((self.skull,), self.conductivities[-1:], digest(self.key, "inner"))

    def solution(self) -> Matrix:
        """MNE's matrix from scaled potentials in an endless medium to those on the surfaces."""
        return cached("solution", self.key, lambda: [self._solve().astype(np.float32)])[0]

    def _solve(self) -> Matrix:
        import mne

        if self.solved:
            with reading(self.solved, "head model"):
                stored = mne.read_bem_solution(self.solved, verbose="error")
            if stored["solver"] == "mne":
                return stored["solution"]
        count = sum(len(surface.triangles) for surface in self.surfaces)
        progress.report(f"Head model: solving {count} triangles. This is done only once.")
        codes = _LAYERS[-len(self.surfaces) :]
        layers = [
            {"id": code, "sigma": sigma, "coord_frame": _MRI_FRAME}
            | {"rr": np.array(s.points), "tris": np.array(s.triangles)}
            | {"np": len(s.points), "ntri": len(s.triangles)}
            for s, sigma, code in zip(self.surfaces, self.conductivities, codes, strict=True)
        ]
        return mne.make_bem_solution(layers, verbose="error")["solution"]


def read_conductor(path: Path) -> Conductor:
    """In the MRI's frame. What was read is cached, since loading MNE takes a second."""
    with reading(path, "head model"):
        key = digest(path)
    solved, sigmas, *parts = cached("surfaces", key, lambda: _read(path))
    surfaces = tuple(Surface(*pair) for pair in zip(parts[::2], parts[1::2], strict=True))
    return Conductor(surfaces, tuple(sigmas.tolist()), key, path if solved.all() else None)


def _read(path: Path) -> Arrays:
    with reading(path, "head model"):
        with path.open("rb") as file:
            freesurfer = file.read(3) == _FREESURFER
        if freesurfer:
            points, triangles = import_nibabel().freesurfer.read_geometry(path)
            layers, solved = [(Surface(points / 1e3, triangles), _BRAIN_CONDUCTIVITY)], False
        else:
            layers, solved = _from_fif(path)
    surfaces = [_usable(surface, path, solved) for surface, _ in layers]
    parts = [part for s in surfaces for part in (s.points, s.triangles.astype(np.intp))]
    return [np.array([solved]), np.array([sigma for _, sigma in layers]), *parts]


def _from_fif(path: Path) -> tuple[list[tuple[Surface, float]], bool]:
    import mne

    found = mne.read_bem_surfaces(path, verbose="error")
    found.sort(key=lambda layer: -layer["id"])
    if [layer["id"] for layer in found] not in (_LAYERS, [_BRAIN]):
        raise InputError(
            f"The head model {path} holds neither the inner skull alone nor that with the outer "
            "skull and the scalp. Give [head] bem a file from mne.make_bem_model."
        )
    try:
        solved = bool(mne.read_bem_solution(path, verbose="error"))
    except (RuntimeError, ValueError):
        solved = False
    return [(Surface(s["rr"].astype(float), s["tris"]), s["sigma"]) for s in found], solved


def _usable(surface: Surface, path: Path, solved: bool) -> Surface:
    width = np.ptp(surface.points, axis=0).max()
    if not _WIDTHS[0] < width < _WIDTHS[1]:
        raise InputError(
            f"The head model {path} is {width:.3g} m across, so its unit is wrong. FIF files hold "
            "metres, and FreeSurfer's surfaces millimetres."
        )
    if not surface.closed:
        raise InputError(
            f"A surface of the head model {path} has holes. Mend it, or make it again."
        )
    if solved:
        return surface
    if np.vdot(surface.areas, surface.points) < 0:  # three times its volume
        surface = Surface(surface.points, surface.triangles[:, ::-1])
    while len(surface.triangles) > _ENOUGH and (coarser := surface.coarser()):
        surface = coarser
    if len(surface.triangles) > _TOO_MANY:
        raise InputError(
            f"The head model {path} has {len(surface.triangles)} triangles in one surface, too many "
            f"to solve here. Reduce it to about {_ENOUGH}, or give MNE's solution of it."
        )
    return surface
