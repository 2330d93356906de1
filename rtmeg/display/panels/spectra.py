"""Amplitude spectra before and after cleaning."""

import numpy as np
from PySide6.QtWidgets import QHBoxLayout

from rtmeg.display import theme
from rtmeg.display.panels.base import Panel, label, plot_widget
from rtmeg.display.spectrum import RunningSpectrum
from rtmeg.display.state import Part
from rtmeg.sensors.units import density_unit

_SUPERSCRIPT = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_MOST_DECADES = 8


class SpectraPanel(Panel):
    name, title, interval = "spectra", "Spectra", 0.5

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        self.caption, self.plot = label(elastic=True), plot_widget()
        self.plot.showGrid(True, True, 0.3)
        heading = QHBoxLayout()
        heading.setSpacing(10)
        heading.addWidget(self.caption, 1)
        self.curves = []
        for name, colour in [("raw", theme.RAW), ("cleaned", theme.CLEAN)][: 1 + bool(part.chain)]:
            heading.addWidget(label(f"— {name}", colour))
            self.curves.append(self.plot.plot(pen=theme.pen(colour), antialias=True))
        self.body.addLayout(heading)
        self.body.addWidget(self.plot)
        self._chosen: tuple[object, ...] = ()
        self._spectra: list[RunningSpectrum] = []
        self._decades = (0, 0)
        self._notice: str | None = None

    def refresh(self) -> str | None:
        part = self.part
        if self._chosen != (part.group, part.bads):
            self._chosen = part.group, part.bads
            self._start()
        if sum(spectrum.update() for spectrum in self._spectra):
            self._notice = self._plot()
        return self._notice

    def _start(self) -> None:
        part, picks = self.part, self.part.group_picks(good=True)
        histories = (part.raw, part.clean)[: len(self.curves)]
        self._spectra = [RunningSpectrum(h, picks, part.array.sfreq) for h in histories]
        freqs = self._spectra[0].freqs
        ticks = [k * 10.0**power for power in range(-1, 5) for k in (1, 2, 5)]
        named = [(np.log10(f), f"{f:g}" + " Hz" * (f == 10)) for f in ticks]
        self.plot.getAxis("bottom").setTicks([named])
        self.plot.setXRange(*np.log10(freqs[[0, -1]]), padding=0.02)

    def _plot(self) -> str | None:
        factor, unit = density_unit(self.part.group[1])
        medians, counts = zip(*(spectrum.median() for spectrum in self._spectra), strict=True)
        if not any(counts):
            return "Waiting for a second of unbroken, varying signal on a good channel."
        levels = np.log10(factor * np.array(medians).clip(1e-300))
        for curve, spectrum, level in zip(self.curves, self._spectra, levels, strict=True):
            curve.setData(np.log10(spectrum.freqs), level, connect="finite")
        count = max(counts)
        self.caption.setText(f"{unit}, median of {count}" if count > 1 else unit)
        # The range follows the pass band; a filter's stop band may run off the bottom.
        floor = np.nanmin(levels[:, : max(1, levels.shape[1] // 12)])
        top = int(np.ceil(np.nanmax(levels)))
        bottom = max(int(np.floor(floor - 0.5)), top - _MOST_DECADES)
        low, high = self._decades
        if not (low <= bottom <= low + 1 and high - 1 <= top <= high):
            self._decades = bottom, top
            ticks = [(k, _power_of_ten(k)) for k in range(bottom, top + 1)]
            self.plot.getAxis("left").setTicks([ticks])
            self.plot.setYRange(bottom, top, padding=0.05)
        return None


def _power_of_ten(power: int) -> str:
    return f"{10.0**power:g}" if -2 < power < 4 else "10" + str(power).translate(_SUPERSCRIPT)
