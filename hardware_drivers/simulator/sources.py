"""What makes fields. Every waveform is a function of time, so any cut into blocks gives the same."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hardware_drivers.simulator.settings import DipoleSettings, SimulatorSettings
from rtmeg.errors import InputError
from rtmeg.physics.basics import MU0_4PI, tangents
from rtmeg.sensors.coils import Coils
from rtmeg.types import Matrix, Vector

BRAIN_RADIUS = 0.08
_JAW = np.array([0.02, 0.07, -0.1])
_TONES = 24
_COUPLING_DELAY = 0.012
_EVOKED_PEAK, _EVOKED_WIDTH = 0.1, 0.02
_PATH_STEPS = 400
_TURN = float(np.float32(2 * np.pi))  # so short that its multiples are exact


@dataclass(frozen=True)
class Group:
    """Field patterns, (probe channels, k), and their waveforms at given times, (k, n)."""

    patterns: Matrix
    waves: Callable[[Vector], Matrix]

    def __call__(self, times: Vector) -> Matrix:
        return self.patterns @ self.waves(times)


def band_noise(
    rng: np.random.Generator, count: int, low: float, high: float
) -> Callable[[Vector], Matrix]:
    """`count` waveforms of unit power between two frequencies, each a sum of random tones."""
    speeds = 2 * np.pi * np.exp(rng.uniform(np.log(low), np.log(high), (count, _TONES, 1)))
    phases = rng.uniform(0, 2 * np.pi, speeds.shape)

    def waves(times: Vector) -> Matrix:
        angles = _within_a_turn(speeds * times + phases).astype(np.float32)
        return np.sqrt(2 / _TONES) * np.sin(angles).sum(axis=1, dtype=float)

    return waves


def _within_a_turn(angles: Matrix) -> Matrix:
    """`angles % (2 * np.pi)`, in place and several times as fast."""
    turns = np.floor(angles / (2 * np.pi))
    angles -= turns * _TURN
    angles -= turns * (2 * np.pi - _TURN)
    return angles


def stable_noise(rng: np.random.Generator, alpha: float, shape: tuple[int, ...]) -> Matrix:
    """Symmetric α-stable draws of unit scale, by the method of Chambers, Mallows and Stuck."""
    uniform = rng.random((*shape, 2))
    angle, wait = np.pi * (uniform[..., 0] - 0.5), -np.log1p(-uniform[..., 1])
    tail = (np.cos((1 - alpha) * angle) / wait) ** ((1 - alpha) / alpha)
    return np.sin(alpha * angle) / np.cos(angle) ** (1 / alpha) * tail


def magnet_field(coils: Coils, position: Vector, moment: Vector) -> Vector:
    """Each channel's reading of a magnetic dipole."""
    r = coils.points - position
    distance = np.linalg.norm(r, axis=1, keepdims=True)
    field = MU0_4PI * (3 * r * (r @ moment)[:, None] / distance**5 - moment / distance**3)
    return coils.integrate((field * coils.normals).sum(axis=1))


def current_fields(sensors: Coils, places: Matrix, moments: Matrix) -> Matrix:
    """Each channel's reading of each current dipole, by Sarvas (1987). All are placed from the
    head's centre. This is not the fit's kernel, which would load Numba for a moment's work.
    """
    points, normals, turns = sensors.points, sensors.normals, np.cross(moments, places).T
    r = np.linalg.norm(points, axis=1, keepdims=True)
    a, s = np.linalg.norm(points[:, None] - places, axis=2), r**2 - points @ places.T
    f, c = a * (r * a + s), a + 2 * r + s / a
    outward = (points * normals).sum(axis=1, keepdims=True)
    slope = (a**2 / r + a + c) * outward - c * (normals @ places.T)  # of f, along the normal
    return MU0_4PI * sensors.integrate((f * (normals @ turns) - slope * (points @ turns)) / f**2)


def interference(settings: SimulatorSettings, coils: Coils, rng: np.random.Generator) -> Group:
    """Mains, drift and a hum from magnets metres away, and chewing from one at the jaw.

    A far source's level is its RMS field at the head's centre; the near one's is 5 cm from it.
    """
    patterns = []
    for level in (settings.mains, settings.drift, settings.far):
        direction, moment = (v / np.linalg.norm(v) for v in rng.standard_normal((2, 3)))
        strength = MU0_4PI * np.sqrt(1 + 3 * (direction @ moment) ** 2) / 4.0**3
        patterns.append(magnet_field(coils, 4.0 * direction, moment * level / strength))
    patterns.append(
        magnet_field(coils, _JAW, np.array([0.8, 0.0, 0.6]) * settings.near * 0.05**3 / MU0_4PI)
    )
    top = 0.4 * settings.sfreq
    others = [
        band_noise(rng, 1, low, min(high, top)) for low, high in ((0.02, 0.5), (1, 30), (2, 40))
    ]
    harmonics = [
        (k, size) for k, size in ((1, 1.38), (2, 0.1), (3, 0.29)) if k * settings.line_freq < top
    ]

    def waves(times: Vector) -> Matrix:
        angle = 2 * np.pi * settings.line_freq * times
        mains = sum((size * np.sin(k * angle) for k, size in harmonics), np.zeros(len(times)))
        return np.vstack([mains, *(wave(times) for wave in others)])

    return Group(np.column_stack(patterns), waves)


def coupling_on(settings: SimulatorSettings, times: Vector) -> Vector:
    """Off in the first half of each period, on in the second."""
    return times % settings.coupling_period >= settings.coupling_period / 2


def ongoing_activity(
    settings: SimulatorSettings,
    rng: np.random.Generator,
) -> Callable[[Coils], Group]:
    """Four rhythms, three of which follow the first while coupling is on, and diffuse background."""
    places = rng.standard_normal((24, 3))
    places[:, 2] = np.abs(places[:, 2])
    places *= rng.uniform(0.045, 0.065, (24, 1)) / np.linalg.norm(places, axis=1, keepdims=True)
    sizes = np.r_[[settings.rhythms] * 4, [settings.background] * 20]
    top = 0.4 * settings.sfreq
    rhythms, background = (
        band_noise(rng, 4, min(8, top / 2), min(30, top)),
        band_noise(rng, 20, 1, min(40, top)),
    )

    def waves(times: Vector) -> Matrix:
        own = rhythms(times)
        led = 0.98 * rhythms(times - _COUPLING_DELAY)[0] + 0.2 * own[1:]
        return np.vstack(
            [own[0], np.where(coupling_on(settings, times), led, own[1:]), background(times)]
        )

    moments = sizes[:, None] * tangents(places)[:, 0]
    return lambda sensors: Group(current_fields(sensors, places, moments), waves)


class Dipole:
    """One listed source. A moving one follows a great circle, in steps well under a millimetre."""

    def __init__(self, settings: DipoleSettings, trigger_period: float) -> None:
        self.settings, self._trigger_period = settings, trigger_period
        ends = np.array([settings.position, settings.to or settings.position])
        depths = np.linalg.norm(ends, axis=1)
        if not ((depths > 0.005) & (depths <= BRAIN_RADIUS)).all():
            raise InputError(
                f"A simulated dipole must lie 0.005 to {BRAIN_RADIUS} m from the head's centre, "
                f"unlike {ends[np.abs(depths - 0.04).argmax()].tolist()}."
            )
        if settings.evoked and not trigger_period:
            raise InputError("An evoked dipole needs triggers: set trigger_period above 0.")
        share = np.linspace(0, 1, _PATH_STEPS if settings.to and not settings.jump else 2)[:, None]
        bow = np.array([0, 0, 1e-6]) * share * (1 - share)
        chord = ends[0] + share * (ends[1] - ends[0]) + bow
        radial = chord / np.linalg.norm(chord, axis=1, keepdims=True)
        self._places = radial * (depths[0] + share * (depths[1] - depths[0]))
        turned = np.cross(radial, [0.1, 1.0, 0.23])
        self._directions = turned / np.linalg.norm(turned, axis=1, keepdims=True)

    def _steps(self, times: Vector) -> Vector:
        phase = times / self.settings.period % 1
        share = phase >= 0.5 if self.settings.jump else 0.5 - 0.5 * np.cos(2 * np.pi * phase)
        return np.rint(share * (len(self._places) - 1.0)).astype(int)

    def _wave(self, times: Vector) -> Vector:
        settings = self.settings
        if settings.evoked:
            wave = np.exp(
                -0.5 * ((times % self._trigger_period - _EVOKED_PEAK) / _EVOKED_WIDTH) ** 2
            )
        else:
            wave = np.cos(2 * np.pi * settings.frequency * times)
        stop = np.inf if settings.stop is None else settings.stop
        return settings.amplitude * wave * ((times >= settings.start) & (times < stop))

    def seen_by(self, sensors: Coils) -> Callable[[Vector], Matrix]:
        """What they read at given times. Each step's pattern is worked out when first needed."""
        known: dict[int, Vector] = {}

        def field(times: Vector) -> Matrix:
            steps, which = np.unique(self._steps(times), return_inverse=True)
            if new := [step for step in steps.tolist() if step not in known]:
                patterns = current_fields(sensors, self._places[new], self._directions[new])
                known.update(zip(new, patterns.T, strict=True))
            patterns = np.reshape([known[step] for step in steps], (-1, len(sensors.bounds) - 1))
            out = patterns.T.take(which, axis=1)
            out *= self._wave(times)
            return out

        return field

    def truth(self, times: Vector) -> tuple[Matrix, Matrix]:
        """Positions from the head's centre and moments, each (n, 3)."""
        steps = self._steps(times)
        return self._places[steps], self._directions[steps] * self._wave(times)[:, None]
