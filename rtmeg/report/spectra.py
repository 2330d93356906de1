"""Spectra of a run before and after cleaning, from its first minute."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rtmeg.acquire.intake import Intake
from rtmeg.acquire.replay import ReplayDriver
from rtmeg.acquire.sensors import apply_sensors
from rtmeg.config.model import Config
from rtmeg.jobs.cleaning import build_chain
from rtmeg.types import Matrix, Vector

SECONDS = 60
_MAINS = (50.0, 60.0)
_CLEAR_LINE = 3.0  # dB
_MOST_LINES = 8


@dataclass(frozen=True)
class Spectra:
    """The median over good channels of one kind, in `unit`/√Hz."""

    freqs: Vector
    raw: Vector
    cleaned: Vector
    unit: str


def measure_spectra(recording: Path, config: Config) -> Spectra | None:
    """Cleans the recording again, as the run did. None if no second of it is unbroken and settled."""
    driver = ReplayDriver(recording, unit=config.sensors.unit)
    array = apply_sensors(driver.open(), config.sensors)
    chain, intake = build_chain(config, array), Intake(array, config.sensors)
    kinds = [array.kinds[i] for i in array.modelled]
    kind = "mag" if "mag" in kinds else next(iter(kinds), "")
    picks = array.modelled[[k == kind for k in kinds]]
    n = min(array.samples(1.0), driver.recording.n_samples)
    total, count = np.zeros((2, len(picks), n // 2 + 1)), 0
    for _ in range(SECONDS):
        try:
            block = intake.take(driver.generate(n))
        except EOFError:
            break
        pieces = chain.process(block)
        if block.data.shape[1] == n and not any(piece.flags for piece in pieces):
            cleaned = np.hstack([piece.data for piece in pieces])
            total += [_power(data[picks], array.sfreq) for data in (block.data, cleaned)]
            count += 1
    good = [name not in chain.operator.bads for name in array.named(picks)]
    if n < 8 or not (count and any(good) and total[1, good].any()):
        return None
    raw, cleaned = np.sqrt(np.median(total[:, good, 1:-1], axis=1) / count)
    freqs = np.fft.rfftfreq(n, 1 / array.sfreq)[1:-1]
    return Spectra(freqs, raw, cleaned, array.units[picks[0]])


def mains_lines(found: Spectra) -> list[tuple[float, float, float]]:
    """Each line of the mains that the raw spectrum shows: Hz, then its raw and cleaned height in dB."""

    def height(density: Vector, frequency: float) -> float:
        distance = np.abs(found.freqs - frequency)
        beside = density[(distance > 2.5) & (distance < 7.5)]
        if not (len(beside) and beside.all() and density[distance.argmin()]):
            return 0.0
        return float(20 * np.log10(density[distance.argmin()] / np.median(beside)))

    def lines(base: float) -> list[tuple[float, float, float]]:
        harmonics = np.arange(base, found.freqs[-1], base)[:_MOST_LINES].tolist()
        heights = ((f, height(found.raw, f), height(found.cleaned, f)) for f in harmonics)
        return [line for line in heights if line[1] > _CLEAR_LINE]

    return max(map(lines, _MAINS), key=lambda shown: sum(line[1] for line in shown))


def _power(data: Matrix, sfreq: float) -> Matrix:
    taper = np.hanning(data.shape[1] + 1)[:-1]
    lines = np.fft.rfft((data - data.mean(axis=1, keepdims=True)) * taper)
    return np.abs(lines) ** 2 * 2 / (sfreq * taper @ taper)
