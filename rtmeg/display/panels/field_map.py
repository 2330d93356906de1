"""The field over the head."""

import numpy as np
from PySide6.QtCore import QPointF, QRectF, Qt
from PySide6.QtGui import QBrush, QImage, QPainter, QTransform

from rtmeg.display import theme
from rtmeg.display.panels.base import (
    CaptionedPanel,
    draw_nose,
    picture,
    polygon,
    write,
)
from rtmeg.display.state import Part
from rtmeg.display.topography import FEWEST_SITES, PIXELS, Topography, mapped_kind
from rtmeg.display.units import steady_scale
from rtmeg.sensors.units import quantity

_WINDOW = 0.25
_LEVELS = 255
_LEGEND = 64


class FieldMapPanel(CaptionedPanel):
    name, title, interval = "field_map", "Field map", 0.19

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        self.topography: Topography | None = None
        self.scale: float | None = None
        self._peak = 0.0
        self._chosen: tuple[object, ...] = ()
        self._palettes = {True: theme.diverging(_LEVELS), False: theme.sequential(_LEVELS)}
        self._image: QImage | None = None

    @classmethod
    def is_fed(cls, part: Part) -> bool:
        return part.head is not None and mapped_kind(part.array, part.groups[0][0]) is not None

    def refresh(self) -> str | None:
        part, array = self.part, self.part.array
        kind = mapped_kind(array, part.group[0])
        if part.head is None or kind is None:
            return f"No field map: it needs the positions of {FEWEST_SITES} sensors or more."
        history = part.clean if part.chain else part.raw
        picks = array.picks(kind, located=True)
        length = min(array.samples(_WINDOW), history.capacity)
        window = history.read(picks, history.stop - length, history.stop)
        window = window[:, np.isfinite(window).any(axis=0)]
        if window.shape[1] < 2:
            return "Waiting for samples."
        broken = picks[np.isnan(window).any(axis=1)]
        bads = part.bads.union(array.named(broken))
        if self.topography is None or self._chosen != (kind, bads):
            if self._chosen[:1] != (kind,):
                self._peak, self.scale = 0.0, None
            self._chosen, self._image = (kind, bads), None
            self.topography = Topography(array, kind, part.head.origin, bads)
        topography = self.topography
        if not topography.usable:
            return f"No field map: fewer than {FEWEST_SITES} good sensors point out of the head."
        values = topography.site_values(window[np.isin(picks, topography.picks)])
        self._peak = max(float(np.abs(values).max()), 0.85 * self._peak)
        self.scale = steady_scale(self.scale, 0.8 * self._peak)
        level = topography.image(values / (self.scale or 1.0))
        level = (level + 1) / 2 if topography.signed else level
        index = (level.clip(0, 1) * (_LEVELS - 1)).round().astype(np.intp)
        opacity = (255 * topography.coverage).astype(np.uint8)
        self._image = picture(np.dstack([self._palettes[topography.signed][index], opacity]))
        self.caption.setText(f"{topography.quantity}, {'cleaned' if part.chain else 'raw'}")
        self.canvas.update()
        return None

    def _draw(self, painter: QPainter) -> None:
        topography = self.topography
        if topography is None or self._image is None:
            return
        width, height = self.canvas.width() - _LEGEND, self.canvas.height()
        radius = min(width / 2.06, height / 2.3)
        centre = QPointF(width / 2, height / 2 + 0.05 * radius)
        painter.setRenderHints(
            QPainter.RenderHint.Antialiasing | QPainter.RenderHint.SmoothPixmapTransform
        )
        brush, zoom = QBrush(self._image), 2 * radius / PIXELS
        brush.setTransform(QTransform(zoom, 0, 0, zoom, centre.x() - radius, centre.y() - radius))
        painter.setBrush(brush)
        painter.setPen(theme.pen(theme.FAINT))
        painter.drawEllipse(centre, radius - 1, radius - 1)
        painter.setBrush(Qt.BrushStyle.NoBrush)
        if self.part.array.frame == "head":
            draw_nose(painter, centre, radius, 0)
            sides = "L", "R"
        else:
            write(painter, centre.x(), centre.y() - radius - 8, "+y")
            sides = "−x", "+x"
        for side, text in zip((-1, 1), sides, strict=True):
            write(painter, centre.x() + side * 0.85 * radius, centre.y() - 0.85 * radius, text)
        painter.setPen(theme.pen(theme.TEXT, 0.7, 2))
        painter.drawPoints(polygon(topography.points * [radius, -radius] + centre.toTuple()))
        bar = QRectF(width + _LEGEND / 2 - 5, centre.y() - 0.6 * radius, 10, 1.2 * radius)
        painter.drawImage(bar, picture(self._palettes[topography.signed][::-1, None]))
        limit = quantity(self.scale, self.part.array.units[topography.picks[0]])
        write(painter, bar.center().x(), bar.top() - 10, limit)
        write(
            painter, bar.center().x(), bar.bottom() + 10, f"−{limit}" if topography.signed else "0"
        )
