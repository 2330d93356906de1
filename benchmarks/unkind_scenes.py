"""Seeded recordings with the faults of real ones, and their truth. Every field is MNE's.

A recording is silent for 8 s. Six sources follow, shallow and deep in turn, each at a place and a
frequency of its own, on for 2.5 s and then off for 1.5 s. Every scene has sensor noise and the
field of a shielded room, and its trouble comes on top. A seed gives every trouble the same sources.
"""

from dataclasses import dataclass
from functools import cache

import mne
import numpy as np

from tests.support import scenes

ARRAYS = ("squid", "radial", "triaxial")
TROUBLES = ("drift", "gains", "mains", "muscle", "background", "all")
SFREQ, SECONDS = 500.0, 32.0
OPENING, ON, OFF, RAMP = 8.0, 2.5, 1.5, 0.05  # s
CENTRE, SCALP = scenes.SQUID_ORIGIN, 0.085
DEPTHS = {"shallow": (0.055, 0.068), "deep": (0.028, 0.04)}  # m from the head's centre
# Peaks in A·m, from an evoked response's to an epileptic spike's.
MOMENTS = {"shallow": (40e-9, 80e-9, 160e-9), "deep": (100e-9, 200e-9, 400e-9)}
CLEAR = 0.002  # m
TIMES = np.arange(round(SECONDS * SFREQ)) / SFREQ
_BACKGROUND = 200, 4e-9  # dipoles and each one's RMS moment: on SQUIDs, 40 fT/√Hz at 10 Hz
_PER_METRE = 100.0  # a planar gradiometer's noise and drift against a magnetometer's
_STEP = 0.0005  # m, for the field's slope


@dataclass(frozen=True)
class Levels:
    """In tesla. Interference is the RMS at the helmet's magnetometer that sees most of it."""

    noise: float  # per √Hz
    room: float  # each of three sources, below 1 Hz
    vibration: float  # 5 to 30 Hz
    offset: float
    drift: float  # RMS change in a second
    gains: float  # standard deviation, as a fraction
    mains: float
    muscle: float


SQUID = Levels(3e-15, 20e-12, 0.5e-12, 100e-12, 0.1e-12, 0.005, 3e-12, 3e-12)
OPM = Levels(15e-15, 100e-12, 3e-12, 70e-12, 50e-12, 0.02, 30e-12, 10e-12)


@dataclass(frozen=True)
class Source:
    depth: str
    position: np.ndarray  # in the head frame
    start: float
    course: np.ndarray  # its moment at each sample
    field: np.ndarray  # of a unit moment
    slopes: np.ndarray  # (channels, 5): the field's change with position and tangential moment


@dataclass(frozen=True)
class Scene:
    array: str
    raw: mne.io.RawArray
    mains: float  # Hz
    sources: list[Source]
    clenched: np.ndarray  # at each sample
    noise: np.ndarray  # each channel's standard deviation
    background: tuple[np.ndarray, np.ndarray] | None  # fields and courses

    def source_in(self, window: slice) -> Source | None:
        """The source that is on at any sample of the window."""
        return next((source for source in self.sources if source.course[window].any()), None)

    def is_clear(self, window: slice) -> bool:
        """Whether a source is fully on, no muscle is, and an ideal fit would be within `CLEAR`.

        The ideal fit knows the source's waveform and the covariance of sensor noise and brain
        background, and meets no other trouble. Its RMS error is the Cramér–Rao bound.
        """
        source = self.source_in(window)
        if source is None or self.clenched[window].any():
            return False
        since = TIMES[window] - source.start
        if since[0] < RAMP or since[-1] > ON - RAMP:
            return False
        size = np.linalg.norm(source.course[window])
        slopes = size * source.slopes / self.noise[:, None]
        information = slopes.T @ slopes
        if self.background:
            fields, courses = self.background
            level = np.sqrt(np.mean((courses[:, window] @ source.course[window]) ** 2)) / size
            fields = level * fields / self.noise[:, None]
            shared = fields.T @ slopes
            inner = np.eye(len(shared)) + fields.T @ fields
            information -= shared.T @ np.linalg.solve(inner, shared)
        return bool(np.trace(np.linalg.inv(information)[:3, :3]) <= CLEAR**2)


def make_scene(array: str, trouble: str, seed: int = 0) -> Scene:
    info, levels = _info(array), SQUID if array == "squid" else OPM
    present = set(TROUBLES) if trouble == "all" else {trouble}
    rng = {name: _rng(array, seed, name) for name in (*TROUBLES, "room", "noise")}
    sources, outside = _sources(array, seed), _outside(array, seed)
    scale = np.where(np.array(info.get_channel_types()) == "grad", _PER_METRE, 1.0)
    mains, clenched, background = (50.0, 60.0)[seed % 2], np.zeros(len(TIMES), bool), None

    x = np.transpose([s.field for s in sources]) @ np.array([s.course for s in sources])
    x += levels.room * outside["room"] @ _noise(rng["room"], 3, lambda f: 1 / (1 + (f / 0.3) ** 3))
    x += levels.vibration * outside["vibration"] @ _noise(rng["room"], 1, _band(5, 30))
    if "mains" in present:
        x += levels.mains * outside["mains"] @ _hum(rng["mains"], mains)
    if "muscle" in present:
        for start in np.arange(5.0, SECONDS - 3, 5.0) + rng["muscle"].uniform(0, 2, 5):
            envelope = _envelope(start, rng["muscle"].uniform(0.3, 1.0))
            clenched |= envelope > 0
            fibres = _noise(rng["muscle"], outside["muscle"].shape[1], _band(20, 200))
            x += levels.muscle * outside["muscle"] @ (fibres * envelope)
    if "background" in present:
        courses = _BACKGROUND[1] * _noise(rng["background"], _BACKGROUND[0], _resting)
        background = _background_fields(array, seed), courses
        x += background[0] @ courses
    if "gains" in present:
        x *= 1 + levels.gains * rng["gains"].standard_normal((len(x), 1))
    if "drift" in present:
        walk = _noise(rng["drift"], len(x), lambda f: 1 / (1 + (f / 0.1) ** 3))
        walk /= np.std(walk[:, round(SFREQ) :] - walk[:, : -round(SFREQ)])
        offsets = rng["drift"].standard_normal((len(x), 1))
        x += scale[:, None] * (levels.drift * walk + levels.offset * offsets)
    noise = levels.noise * np.sqrt(SFREQ / 2) * scale
    x += noise[:, None] * rng["noise"].standard_normal(x.shape)

    raw = scenes.as_raw(info, x)
    raw.info["line_freq"] = mains if array == "squid" else None  # OPM files seldom state it
    return Scene(array, raw, mains, sources, clenched, noise, background)


def _rng(array: str, seed: int, purpose: str) -> np.random.Generator:
    return np.random.default_rng([seed, *f"{array} {purpose}".encode()])


def _cap(count: int, lowest: float) -> np.ndarray:
    """Unit vectors, evenly spread above the height `lowest`."""
    k = np.arange(count)
    height, turn = np.linspace(1, lowest, 2 * count + 1)[1::2], 2.399963 * k
    ring = np.sqrt(1 - height**2)
    return np.column_stack([ring * np.cos(turn), ring * np.sin(turn), height])


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


@cache
def _info(array: str) -> mne.Info:
    """Vectorview, 64 radial OPMs, or 64 triaxial OPMs with nine references; and a head shape."""
    radial = _cap(64, -0.25)
    sites = CENTRE + radial * [0.093, 0.102, 0.095]
    if array == "squid":
        info = scenes.squid_info(SFREQ)
    elif array == "radial":
        info = scenes.point_info([f"OPM{i}" for i in range(64)], sites, radial, SFREQ)
    else:
        east = _unit(np.cross([0, 0, 1.0], radial))
        triads = np.stack([radial, east, np.cross(radial, east)], axis=1).reshape(-1, 3)
        names = [f"OPM{i}" for i in range(192)] + [f"REF{i}" for i in range(9)]
        positions = np.repeat(np.vstack([sites, CENTRE + scenes.REFERENCE_SITES]), 3, axis=0)
        info = scenes.point_info(names, positions, np.vstack([triads, *[np.eye(3)] * 3]), SFREQ)
    ear = np.sqrt(SCALP**2 - CENTRE[2] ** 2)
    shape = mne.channels.make_dig_montage(
        nasion=[0, ear, 0],
        lpa=[-ear, 0, 0],
        rpa=[ear, 0, 0],
        hsp=CENTRE + SCALP * _cap(80, -0.2),
        coord_frame="head",
    )
    return info.set_montage(shape)


@cache
def _sources(array: str, seed: int) -> list[Source]:
    rng, depths = _rng(array, seed, "sources"), [*DEPTHS] * 3
    outward = rng.permutation(_cap(500, 0.2))[: len(depths)]
    places = CENTRE + outward * [[rng.uniform(*DEPTHS[depth])] for depth in depths]
    around = places[:, None] + _STEP * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    leads = scenes.mne_lead(_info(array), around, CENTRE).reshape(-1, len(depths), 7, 3)
    sources, moments = [], {depth: list(rng.permutation(MOMENTS[depth])) for depth in DEPTHS}
    for k, depth in enumerate(depths):
        along = _unit(np.cross(outward[k], rng.standard_normal(3)))
        fields, turned = leads[:, k] @ along, leads[:, k, 0] @ np.cross(outward[k], along)
        moved = (fields[:, 1:4] - fields[:, 4:]) / (2 * _STEP)
        start = OPENING + k * (ON + OFF)
        wave = np.sin(2 * np.pi * (rng.uniform(8, 35) * TIMES + rng.random()))
        course = moments[depth].pop() * wave * _envelope(start, ON)
        slopes = np.column_stack([moved, fields[:, 0], turned])
        sources.append(Source(depth, places[k], start, course, fields[:, 0], slopes))
    return sources


@cache
def _background_fields(array: str, seed: int) -> np.ndarray:
    rng, count = _rng(array, seed, "cortex"), _BACKGROUND[0]
    outward = _cap(count, -0.2)
    leads = scenes.mne_lead(
        _info(array), CENTRE + outward * rng.uniform(0.04, 0.07, (count, 1)), CENTRE
    )
    return np.einsum("cpk,pk->cp", leads, _unit(np.cross(outward, rng.standard_normal((count, 3)))))


@cache
def _outside(array: str, seed: int) -> dict[str, np.ndarray]:
    """The patterns of what is not brain, (channels, k). Each is a current in a sphere of its own."""
    info, rng = _info(array), _rng(array, seed, "outside")
    helmet = [i for i in mne.pick_types(info, meg="mag") if not info.ch_names[i].startswith("REF")]

    def currents(where: np.ndarray, count: int = 1) -> np.ndarray:
        places = CENTRE + where + 0.01 * _unit(rng.standard_normal((count, 3)))
        leads = scenes.mne_lead(info, places, CENTRE + where)
        fields = np.einsum("cpk,pk->cp", leads, rng.standard_normal((count, 3)))
        return fields / np.linalg.norm(fields[helmet], axis=1).max()

    def away(*metres: float) -> np.ndarray:
        return np.hstack([currents(m * _unit(rng.standard_normal(3))) for m in metres])

    jaws = [currents(np.array([side * 0.065, 0.035, -0.045]), 4) for side in (-1, 1)]
    return {
        "room": away(4, 4, 4),
        "vibration": away(2),
        "mains": away(3, 0.5) * [1, 0.3],  # the building, and equipment beside the helmet
        "muscle": np.hstack(jaws),
    }


def _envelope(start: float, length: float) -> np.ndarray:
    inside = np.minimum(TIMES - start, start + length - TIMES)
    return np.sin(np.pi / 2 * np.clip(inside / RAMP, 0, 1)) ** 2


def _noise(rng: np.random.Generator, count: int, amplitude) -> np.ndarray:
    """Gaussian courses of unit expected power, whose amplitude spectrum is `amplitude(Hz)`."""
    shape = amplitude(np.fft.rfftfreq(len(TIMES), 1 / SFREQ))
    shape[0] = 0
    draws = rng.standard_normal((count, len(shape), 2)).view(complex)[..., 0]
    return np.fft.irfft(draws * shape, norm="forward") / (2 * np.linalg.norm(shape))


def _band(low: float, high: float):
    return lambda f: (f / low) ** 4 / np.sqrt((1 + (f / low) ** 8) * (1 + (f / high) ** 8))


def _resting(f: np.ndarray) -> np.ndarray:
    """A power that falls above 8 Hz, with an alpha peak."""
    return np.sqrt(1 / (1 + (f / 8) ** 2) + 1.5 * np.exp(-0.5 * (f - 10) ** 2))


def _hum(rng: np.random.Generator, nominal: float) -> np.ndarray:
    """Two loads on one grid, whose frequency wanders by 20 mHz, each with three harmonics."""
    slow = _noise(rng, 3, lambda f: 1 / (1 + (f / 0.1) ** 3))
    turns = np.cumsum(nominal + 0.02 * slow[0]) / SFREQ
    waves = sum(
        size * np.sin(2 * np.pi * (k * turns + rng.random((2, 1))))
        for k, size in enumerate((1.0, 0.1, 0.3, 0.03), start=1)
    )
    return waves / waves.std() * (1 + 0.02 * slow[1:])
