"""The fitted dipole and its trail, in three views of the head."""

from math import isfinite, pi

import numpy as np
from PySide6.QtCore import QLineF, QPointF, QRectF, Qt
from PySide6.QtGui import QPainter, QPixmap

from rtmeg.display import theme
from rtmeg.display.panels.base import LEFT, Canvas, Panel, draw_nose, polygon, write
from rtmeg.display.state import TRAIL_SECONDS, Part, flag_words
from rtmeg.display.units import MISSING, quantity
from rtmeg.sensors.head import sensor_picks

POOR_FIT = 0.6
# The axes that point right and up; the view's name and its sides in the head frame.
_VIEWS = ((0, 1, "from above", "LR"), (0, 2, "from behind", "LR"), (1, 2, "from the right", "PA"))
_READOUT = 44
_SCALP = 1.12  # the outline, in radii of the source sphere


class DipolePanel(Panel):
    name, title, stage, interval = "dipole", "Dipole", "dipole", 0.09

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        self.canvas = Canvas(self._draw)
        self.canvas.setMinimumSize(380, 150)
        self.body.addWidget(self.canvas)
        self.doubt = ""  # why the newest fit is not to be trusted
        self.readout: dict[str, str] = {}
        self._fits = part.dipoles.columns()
        self._backdrop = QPixmap()

    def refresh(self) -> str | None:
        part = self.part
        if not part.configured("dipole") or part.head is None:
            return "No dipole fit is configured. Add a [dipole] section to the config."
        settings = part.config["dipole"]
        if not len(part.dipoles):
            baseline = settings.get("baseline")
            if baseline and part.now < part.array.samples(baseline[1]):
                return f"Fits begin after the noise baseline, at {baseline[1]:g} s."
            return "Waiting for the first fit."
        self._fits = part.dipoles.columns()
        fit = {name: float(values[-1]) for name, values in self._fits.items()}
        age = (part.now - fit["sample"]) / part.array.sfreq
        self.doubt = flag_words(int(fit["flags"])) or ("" if fit["gof"] >= POOR_FIT else "poor fit")
        if age > 1 + 2 * (settings.get("hop") or 0):
            self.doubt = f"no fit for {age:.0f} s"
        found = isfinite(fit["gof"])
        position = ", ".join(f"{1e3 * fit[axis]:z.0f}" for axis in "xyz").replace("-", "−")
        self.readout = {
            f"x, y, z in mm ({part.array.frame})": position if found else MISSING,
            "moment": quantity(float(np.linalg.norm([fit[f"q{a}"] for a in "xyz"])), "Am"),
            "goodness": f"{100 * fit['gof']:.0f} %" if found else MISSING,
            "95 % volume": _volume(fit["volume"]),
        }
        self.canvas.update()
        return None

    def _geometry(self) -> tuple[list[QPointF], float]:
        """Each view's centre, and the radius of the head's outline in pixels."""
        width, height = self.canvas.width() / 3, self.canvas.height() - _READOUT - 16
        centres = [QPointF((k + 0.5) * width, height / 2 + 2) for k in range(3)]
        return centres, min(width, height) / 2.36

    def _draw(self, painter: QPainter) -> None:
        head, fits = self.part.head, self._fits
        if head is None or not self.readout:
            return
        ratio = self.canvas.devicePixelRatioF()
        if self._backdrop.size() != self.canvas.size() * ratio:
            self._backdrop = QPixmap(self.canvas.size() * ratio)
            self._backdrop.setDevicePixelRatio(ratio)
            self._backdrop.fill(theme.PANEL)
            with QPainter(self._backdrop) as back:
                self._draw_heads(back)
        painter.drawPixmap(0, 0, self._backdrop)
        self._draw_readout(painter)
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        centres, radius = self._geometry()
        gain = radius / (_SCALP * head.radius)
        places = (np.column_stack([fits[axis] for axis in "xyz"]) - head.origin) * gain
        moment = np.array([fits[f"q{axis}"][-1] for axis in "xyz"])
        arrow = 0.4 * radius * moment / (np.linalg.norm(moment) or 1.0)
        spread = gain * np.cbrt(3 * fits["volume"][-1] / (4 * pi))
        ages = (self.part.now - fits["sample"]) / self.part.array.sfreq / TRAIL_SECONDS
        trusted = (fits["flags"] == 0) & (fits["gof"] >= POOR_FIT)
        found = np.isfinite(places.sum(axis=1))
        for centre, (right, up, _, _) in zip(centres, _VIEWS, strict=True):
            points = places[:, [right, up]] * [1, -1] + centre.toTuple()
            for quarter in (3, 2, 1, 0):
                batch = found & (np.floor(4 * ages.clip(0)) == quarter)
                opacity = 0.8 - 0.2 * quarter
                for chosen, colour, size in (
                    (~trusted, theme.MUTED, 2),
                    (trusted, theme.SOURCE, 4),
                ):
                    if (batch & chosen).any():
                        pen = theme.pen(colour, opacity, size)
                        pen.setCapStyle(Qt.PenCapStyle.RoundCap)
                        painter.setPen(pen)
                        painter.drawPoints(polygon(points[batch & chosen]))
            if found[-1]:
                tip = QPointF(arrow[right], -arrow[up])
                self._draw_newest(painter, QPointF(*points[-1]), tip, min(spread, radius))

    def _draw_newest(self, painter: QPainter, at: QPointF, arrow: QPointF, spread: float) -> None:
        colour = theme.MUTED if self.doubt else theme.SOURCE
        if isfinite(spread):
            painter.setPen(theme.pen(colour, 0.5))
            painter.setBrush(theme.colour(colour, 0.12))
            painter.drawEllipse(at, spread, spread)
        if self.doubt:
            painter.setPen(theme.pen(colour))
            painter.setBrush(Qt.BrushStyle.NoBrush)
        else:
            painter.setPen(theme.pen(theme.TEXT, width=2))
            painter.drawLine(QLineF(at, at + arrow))
            painter.setBrush(theme.colour(colour))
        painter.drawEllipse(at, 5, 5)

    def _draw_readout(self, painter: QPainter) -> None:
        width, top = self.canvas.width(), self.canvas.height() - _READOUT
        for at, (name, text) in zip((0.02, 0.38, 0.61, 0.78), self.readout.items(), strict=True):
            painter.setFont(theme.font(11))
            write(painter, at * width, top + 14, name, align=LEFT)
            painter.setFont(theme.font(14 if width < 600 else 17, bold=True))
            write(
                painter, at * width, top + 32, text, theme.MUTED if self.doubt else theme.TEXT, LEFT
            )
        painter.setFont(theme.font(12, bold=True))
        write(painter, width / 2, 7, self.doubt, theme.RAW)

    def _draw_heads(self, painter: QPainter) -> None:
        head, array = self.part.head, self.part.array
        assert head is not None
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.setFont(theme.font(11))
        centres, radius = self._geometry()
        inner = radius / _SCALP
        sensors = array.head_loc[sensor_picks(array), :3] - head.origin
        # Sensors are drawn just off the outline, in their true direction.
        sensors *= 1.06 * radius / np.linalg.norm(sensors, axis=1, keepdims=True)
        for centre, (right, up, name, sides) in zip(centres, _VIEWS, strict=True):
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


def _volume(cubic_metres: float) -> str:
    if not isfinite(cubic_metres):
        return MISSING
    if cubic_metres < 1e-6:
        return f"{float(f'{1e9 * cubic_metres:.2g}'):g} mm³"
    return f"{float(f'{1e6 * cubic_metres:.2g}'):g} cm³"
