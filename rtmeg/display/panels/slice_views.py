"""Three slices through a source, as a backdrop in place of the sphere."""

import numpy as np
from PySide6.QtCore import QLineF, QPointF, QRectF
from PySide6.QtGui import QImage, QPainter

from rtmeg.anatomy.slices import PLANES, Slices
from rtmeg.display import theme
from rtmeg.display.anatomy import anatomy_of
from rtmeg.display.panels.base import Canvas, write
from rtmeg.display.panels.head_views import HeadViews
from rtmeg.display.state import Part
from rtmeg.types import Matrix, Vector

_NEAR = 0.01  # m from a slice within which a point is drawn on it
_HEADER = 14  # pixels, for a line of text above the slices


class SliceViews(HeadViews):
    def __init__(self, part: Part, canvas: Canvas, footer: int, slices: Slices) -> None:
        super().__init__(part, canvas, footer)
        self.slices, self.through = slices, np.zeros(3)
        self._layers: dict[int, tuple[int, QImage | None, Matrix]] = {}

    def geometry(self) -> tuple[list[QPointF], float]:
        width, height = self.canvas.width() / 3, self.canvas.height() - self.footer - _HEADER
        centres = [QPointF((k + 0.5) * width, _HEADER + height / 2) for k in range(3)]
        return centres, max(1.0, min(width, height) / 2 - 1)

    @property
    def gain(self) -> float:
        return self.geometry()[1] / self.slices.half

    def offsets(self, points: Matrix) -> Matrix:
        return self.gain * self.slices.placed(points)

    def turned(self, direction: Vector) -> Vector:
        return super().turned(self.slices.to_mri[:3, :3] @ direction)

    def aim(self, point: Vector) -> None:
        if np.isfinite(point).all():
            self.through = self.slices.placed(point)

    def shows(self, view: int, points: Matrix) -> Vector:
        across = 3 - PLANES[view][0] - PLANES[view][1]
        return np.abs(self.slices.placed(points) - self.through)[:, across] < _NEAR

    def draw(self, painter: QPainter) -> None:
        centres, half = self.geometry()
        painter.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform)
        painter.setFont(theme.font(11, bold=True))
        for view, (centre, (*_, sides)) in enumerate(zip(centres, PLANES, strict=True)):
            x, y = centre.x(), centre.y()
            image, outline = self._layer(view)
            box = QRectF(x - half, y - half, 2 * half, 2 * half)
            if image:
                painter.drawImage(box, image)
            else:
                painter.fillRect(box, theme.colour(theme.WINDOW))
                painter.setPen(theme.pen(theme.MUTED))
                lines = (outline * [self.gain, -self.gain] + [x, y]).reshape(-1, 4)
                painter.drawLines([QLineF(*line) for line in lines.tolist()])
            for side, text in zip((-1, 1), sides, strict=True):
                write(painter, x + side * (half - 7), y + half - 8, text, theme.TEXT)
        painter.setFont(theme.font(11))

    def _layer(self, view: int) -> tuple[QImage | None, Matrix]:
        """The MRI or else the outline, made anew when the slice has moved by a millimetre."""
        level = round(1e3 * self.through[3 - PLANES[view][0] - PLANES[view][1]])
        if view not in self._layers or self._layers[view][0] != level:
            grey = self.slices.picture(view, self.through)
            if grey is None:
                self._layers[view] = level, None, self.slices.outline(view, self.through)
            else:
                size, kind = len(grey), QImage.Format.Format_Grayscale8
                image = QImage(grey.tobytes(), size, size, size, kind).copy()
                self._layers[view] = level, image, np.zeros(0)
        return self._layers[view][1:]


def with_anatomy(views: HeadViews) -> HeadViews:
    """Slices in place of `views`, once the anatomy has loaded."""
    anatomy = anatomy_of(views.part)
    views.problem = anatomy.problem
    if anatomy.slices is None or isinstance(views, SliceViews):
        return views
    return SliceViews(views.part, views.canvas, views.footer, anatomy.slices)
