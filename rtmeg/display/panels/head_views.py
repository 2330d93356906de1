"""The head from above, from behind and from the right, as a backdrop for sources."""

import numpy as np
from PySide6.QtCore import QLineF, QPointF, QRectF
from PySide6.QtGui import QPainter, QPixmap

from rtmeg.display import theme
from rtmeg.display.panels.base import Canvas, draw_nose, polygon, write
from rtmeg.display.state import Part
from rtmeg.sensors.head import sensor_picks
from rtmeg.types import Matrix, Vector

# The axes that point right and up; the view's name and its sides in the head frame.
VIEWS = ((0, 1, "from above", "LR"), (0, 2, "from behind", "LR"), (1, 2, "from the right", "PA"))
SCALP = 1.12  # the outline, in radii of the source sphere


class HeadViews:
    """Fills a canvas but for `footer` pixels at its bottom."""

    def __init__(self, part: Part, canvas: Canvas, footer: int) -> None:
        self.part, self.canvas, self.footer = part, canvas, footer
        self._backdrop = QPixmap()
        self.problem = ""  # why the anatomy is not drawn instead

    def geometry(self) -> tuple[list[QPointF], float]:
        """Each view's centre, and the radius of the head's outline in pixels."""
        width, height = self.canvas.width() / 3, self.canvas.height() - self.footer - 16
        centres = [QPointF((k + 0.5) * width, height / 2 + 2) for k in range(3)]
        return centres, min(width, height) / 2.36

    @property
    def gain(self) -> float:
        """Pixels to the metre."""
        assert self.part.head
        return self.geometry()[1] / (SCALP * self.part.head.radius)

    def offsets(self, points: Matrix) -> Matrix:
        """Positions as pixels from a view's centre, along the axes that `VIEWS` counts."""
        assert self.part.head
        return self.gain * (points - self.part.head.origin)

    def turned(self, direction: Vector) -> Vector:
        """A unit vector along those axes."""
        return direction / (np.linalg.norm(direction) or 1.0)

    def aim(self, point: Vector) -> None:
        """Views that are slices pass through this position from now on."""

    def shows(self, view: int, points: Matrix) -> Vector:
        """Which positions belong in a view."""
        return np.ones(len(points), bool)

    def draw(self, painter: QPainter) -> None:
        ratio = self.canvas.devicePixelRatioF()
        if self._backdrop.size() != self.canvas.size() * ratio:
            self._backdrop = QPixmap(self.canvas.size() * ratio)
            self._backdrop.setDevicePixelRatio(ratio)
            self._backdrop.fill(theme.PANEL)
            with QPainter(self._backdrop) as back:
                self._draw_heads(back)
        painter.drawPixmap(0, 0, self._backdrop)

    def _draw_heads(self, painter: QPainter) -> None:
        head, array = self.part.head, self.part.array
        assert head is not None
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.setFont(theme.font(11))
        centres, radius = self.geometry()
        inner = radius / SCALP
        sensors = array.head_loc[sensor_picks(array), :3] - head.origin
        # Sensors are drawn just off the outline, in their true direction.
        sensors *= 1.06 * radius / np.linalg.norm(sensors, axis=1, keepdims=True)
        for centre, (right, up, name, sides) in zip(centres, VIEWS, strict=True):
            x, y = centre.x(), centre.y()
            painter.setPen(theme.pen(theme.MUTED, width=1.5))
            painter.setBrush(theme.colour(theme.PANEL))
            if array.frame == "head":
                for side in (-1, 1) if right == 0 else ():
                    level = y + (0.3 * radius if up == 2 else 0)
                    ear = QPointF(x + side * radius * (0.97 if up == 2 else 1), level)
                    painter.drawEllipse(ear, 0.07 * radius, 0.18 * radius)
                if 1 in (right, up):
                    draw_nose(painter, centre, radius, 0 if up == 1 else 105)
                ends = list(sides)
            else:
                name, ends = f"{'xyz'[up]} up", [sign + "xyz"[right] for sign in "−+"]
            painter.drawEllipse(centre, radius, radius)
            painter.setPen(theme.pen(theme.GRID))
            painter.setBrush(theme.colour(theme.WINDOW))
            painter.drawEllipse(QRectF(x - inner, y - inner, 2 * inner, 2 * inner))
            painter.drawLines(
                [QLineF(x - inner, y, x + inner, y), QLineF(x, y - inner, x, y + inner)]
            )
            if len(sensors):
                painter.setPen(theme.pen(theme.FAINT, 0.5, 1.5))
                painter.drawPoints(polygon(sensors[:, [right, up]] * [1, -1] + [x, y]))
            write(painter, x, y + 1.1 * radius + 8, name)
            for side, text in zip((-1, 1), ends, strict=True):
                write(painter, x + side * 0.92 * radius, y + 0.88 * radius, text)
