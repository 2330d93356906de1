"""Sensors that read the simulated fields."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hardware_drivers.simulator import motion, sensor_noise, sources
from hardware_drivers.simulator.helmets import ORIGIN, make_array
from hardware_drivers.simulator.settings import SimulatorSettings
from rtmeg.sensors.array import FIELD_KINDS, SensorArray
from rtmeg.sensors.coils import Coils, coils_of
from rtmeg.settings import validate
from rtmeg.types import Indices, Matrix, Vector

_PER_METRE = 100.0  # a planar gradiometer's noise and drift against a magnetometer's
_TRIGGER_SECONDS = 0.01
Field = Callable[[Vector], Matrix]  # what the probe channels read at given times


@dataclass(frozen=True)
class Truth:
    """What was so at some samples. `brain` and `interference` are as ideal sensors read them."""

    positions: Matrix  # (dipoles, n, 3), in the head frame
    moments: Matrix  # (dipoles, n, 3)
    coupled: Vector  # (n,)
    brain: Matrix  # (magnetic channels, n)
    interference: Matrix


class Simulation:
    """The simulated device without a clock. It takes the keys of `[source]`.

    `origin` is the head's centre, `gains` are the sensors' true gains, and `position` is the index
    of the next sample. `drive` multiplies the listed dipoles, and may be changed between reads.
    """

    def __init__(self, **settings: Any) -> None:
        self.settings = s = validate(SimulatorSettings, settings, None, prefix="source")
        self.array, self.origin, self.position = make_array(s), ORIGIN, 0
        self.drive = 1.0
        magnetic = self.array.of_kind(*FIELD_KINDS)
        # A scalar sensor takes the norm of the whole field, so it is probed along three axes.
        probes = _vector_probes(self.array) if s.array == "scalar" else self.array
        picks = probes.of_kind(*FIELD_KINDS)
        sensors = coils_of(probes, picks, ORIGIN)
        seeds = np.random.SeedSequence(s.seed).spawn(5)
        scene, self._rng, self._impulses, zeros, room = map(np.random.default_rng, seeds)
        self._interference = sources.interference(s, sensors, scene)
        self._ongoing = sources.ongoing_activity(s, scene)
        self._dipoles = [sources.Dipole(d, s.trigger_period) for d in s.dipoles]
        self._brain = self._in_head(sensors, self._brain_at)
        self._others: list[Field] = [motion.sway(s, sensors, room)] if s.sway else []
        if s.coils:
            self.array = replace(self.array, head_coils=motion.head_coils(s))
            # A coil lies close enough to a sensor for the finer integration points to matter.
            fine = coils_of(probes, picks, ORIGIN, accurate=True)
            self._others.append(self._in_head(fine, partial(motion.coil_tones, s)))
        self._brain(np.zeros(1))  # kernels compile before the first sample
        # A scalar sensor counts a frequency, and so has no gain to be wrong.
        error = 0.0 if s.array == "scalar" else s.gain_error
        self.gains = 1 + error * scene.standard_normal(len(magnetic))
        density, offset, drift = sensor_noise.levels(s)
        scales = np.where(np.array(self.array.kinds)[magnetic] == "grad", _PER_METRE, 1.0)
        self._noise = density * np.sqrt(s.sfreq / 2) * scales
        self._zero = sensor_noise.wandering_zero(offset * scales, drift * scales, zeros)

    def read(self, n_samples: int) -> Matrix:
        """The next samples, (channels, n)."""
        s, indices = self.settings, self.position + np.arange(n_samples)
        self.position += n_samples
        times = indices / s.sfreq
        field = self._brain(times)
        field += self._outside(times)
        if s.array == "scalar":
            total = field.reshape(len(self.gains), 3, n_samples) + np.array(s.bias)[:, None]
            field = np.sqrt((total * total).sum(axis=1))
        out = np.empty((len(self.array), n_samples))
        magnetic = np.multiply(self.gains[:, None], field, out=out[:-1])
        magnetic += self._zero(times)
        noise = self._rng.standard_normal((n_samples, len(self._noise)))
        noise *= self._noise
        magnetic += noise.T
        if s.stable_scale:
            helmet = self.array.of_kind("mag", "grad")
            scales = np.where(np.array(self.array.kinds)[helmet] == "grad", _PER_METRE, 1.0)
            draws = sources.stable_noise(self._impulses, s.stable_alpha, (n_samples, len(helmet)))
            out[helmet] += (s.stable_scale * scales * draws).T
        out[-1] = 0.0
        if s.trigger_period:
            since = (times + 0.5 / s.sfreq) % s.trigger_period
            out[-1] = since < self.array.samples(_TRIGGER_SECONDS) / s.sfreq
        return out

    def truth(self, start: int, stop: int) -> Truth:
        """The truth for any span of samples, read or not."""
        times = np.arange(start, stop) / self.settings.sfreq
        paths = np.array([d.truth(times) for d in self._dipoles]).reshape(-1, 2, len(times), 3)
        fields = [self._brain(times), self._outside(times)]
        if self.array.bias is not None:
            along = self.array.bias / np.linalg.norm(self.array.bias)
            fields = [along @ field.reshape(len(self.gains), 3, len(times)) for field in fields]
        coupled = sources.coupling_on(self.settings, times)
        return Truth(ORIGIN + paths[:, 0], paths[:, 1], coupled, *fields)

    def poses(self, samples: Sequence[int] | Indices) -> Matrix:
        """The true transforms from device to head at these samples, (n, 4, 4)."""
        assert self.array.dev_head is not None
        times = np.asarray(samples) / self.settings.sfreq
        return motion.poses(self.settings.moves, times, self.array.dev_head)

    def _in_head(self, sensors: Coils, scene: Callable[[Coils], Field]) -> Field:
        moves = self.settings.moves
        return motion.MovingHead(moves, sensors, scene) if moves else scene(sensors)

    def _brain_at(self, sensors: Coils) -> Field:
        ongoing = self._ongoing(sensors)
        dipoles = [dipole.seen_by(sensors) for dipole in self._dipoles]

        def field(times: Vector) -> Matrix:
            total = ongoing(times)
            for dipole in dipoles:
                own = dipole(times)
                total += own if self.drive == 1 else self.drive * own
            return total

        return field

    def _outside(self, times: Vector) -> Matrix:
        return sum((other(times) for other in self._others), self._interference(times))


def _vector_probes(array: SensorArray) -> SensorArray:
    positions = np.repeat(array.loc[array.of_kind(*FIELD_KINDS), :3], 3, axis=0)
    axes = np.tile(np.eye(3), (len(positions) // 3, 1))
    return SensorArray.create(
        [str(i) for i in range(len(axes))], array.sfreq, "mag", positions, axes
    )
