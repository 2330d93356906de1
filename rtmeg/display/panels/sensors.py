"""Each sensor's noise floor and health, as a bar. A click marks it bad, or good again."""

import numpy as np
from PySide6.QtCore import QPointF, QRectF
from PySide6.QtGui import QPainter

from rtmeg.display import theme
from rtmeg.display.panels.base import RIGHT, Canvas, Panel, label, write
from rtmeg.display.spectrum import RunningSpectrum
from rtmeg.display.state import Part
from rtmeg.sensors.units import MISSING, density_unit

_BAND = 20.0, 100.0  # Hz, or the same shares of a lower Nyquist frequency
_NOISY = 3.0  # times the median
_AXIS, _MARKS = 44, 14


class SensorsPanel(Panel):
    name, title, interval = "sensors", "Sensors", 1.0

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        self.caption, self.detail = label(elastic=True), label(colour=theme.TEXT, elastic=True)
        self.canvas = Canvas(self._draw, self._click, self._hover)
        for widget in (self.caption, self.canvas, self.detail):
            self.body.addWidget(widget)
        self.names: list[str] = []
        self.health: list[str] = []
        self.floors = np.zeros(0)
        self._group: tuple[str, ...] = ()
        self._unit = ""

    def refresh(self) -> str | None:
        part = self.part
        if self._group != part.group:
            self._group, picks = part.group, part.group_picks()
            self._spectrum = RunningSpectrum(
                part.raw, picks, part.array.sfreq, segments=2, whole=True
            )
            self.names = part.array.named(picks)
        self._spectrum.update()
        freqs, (factor, self._unit) = self._spectrum.freqs, density_unit(part.group[1])
        low, high = np.array(_BAND) * min(1.0, 0.8 * freqs[-1] / _BAND[1])
        band = self._spectrum.densities()[:, (freqs >= low) & (freqs <= high)]
        if not band.size or not np.isfinite(band).any():
            return "Waiting for a second of unbroken signal."
        # The median ignores lines; that of a mean of two spectra is 0.92 of the RMS.
        self.floors = factor * np.median(band, axis=1) / 0.92
        typical = float(np.nanmedian(self.floors))
        self.health = [
            self._health(name, floor, typical)
            for name, floor in zip(self.names, self.floors, strict=True)
        ]
        ailing = [f"{n} ({h})" for n, h in zip(self.names, self.health, strict=True) if h != "good"]
        self.caption.setText(
            f"Raw noise at {low:.0f}–{high:.0f} Hz: median {typical:.3g} {self._unit}"
        )
        self.detail.setText(
            ", ".join(ailing[:12]) or "All are healthy. Click a bar to mark it bad."
        )
        self.canvas.update()
        return None

    def _health(self, name: str, floor: float, typical: float) -> str:
        if name in self.part.bads:
            found = [e.source for e in self.part.events if (e.kind, e.value) == ("bad", name)]
            return f"bad: {found[-1].rpartition(': ')[2]}" if found else "bad"
        if not floor > 1e-6 * typical:
            return "flat" if np.isfinite(floor) else "no data"
        return "noisy" if floor > _NOISY * typical else "good"

    def bar(self, index: int) -> QRectF:
        pitch = (self.canvas.width() - _AXIS) / len(self.health)
        return QRectF(_AXIS + index * pitch, 6, pitch, self.canvas.height() - 6 - _MARKS)

    def _index(self, point: QPointF) -> int | None:
        index = int((point.x() - _AXIS) // self.bar(0).width()) if self.health else -1
        return index if 0 <= index < len(self.health) else None

    def _click(self, point: QPointF) -> None:
        if (index := self._index(point)) is not None:
            self.toggle_bad(self.names[index])

    def _hover(self, point: QPointF) -> None:
        if (index := self._index(point)) is not None:
            floor = f"{self.floors[index]:.3g}" if np.isfinite(self.floors[index]) else MISSING
            self.detail.setText(f"{self.names[index]}: {floor} {self._unit}, {self.health[index]}")

    def _draw(self, painter: QPainter) -> None:
        live = self.floors[self.floors > 1e-6 * np.nanmedian(self.floors)] if self.health else ()
        if not len(live):
            return
        low, high = int(np.floor(np.log10(np.min(live) / 2))), int(np.ceil(np.log10(np.max(live))))
        area = self.bar(0)
        for power in range(low, high + 1):
            y = area.bottom() - area.height() * (power - low) / (high - low)
            painter.fillRect(QRectF(_AXIS, y, self.canvas.width(), 1), theme.colour(theme.GRID))
            write(painter, _AXIS - 5, y, f"{10.0**power:g}", align=RIGHT)
        shares = (np.log10(np.nan_to_num(self.floors).clip(10.0**low)) - low) / (high - low)
        for index, (share, health) in enumerate(zip(shares, self.health, strict=True)):
            bar = self.bar(index)
            bar.adjust(0, (1 - share) * bar.height(), -1 if bar.width() > 3 else 0, 0)
            colour = {"good": theme.CLEAN, "noisy": theme.RAW}.get(health, theme.ALARM)
            painter.fillRect(bar, theme.colour(colour))
            if health != "good":
                mark = "✕" if health.startswith("bad") else "!"
                write(painter, bar.center().x(), area.bottom() + _MARKS / 2, mark, colour)
