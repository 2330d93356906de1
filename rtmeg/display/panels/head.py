"""The head against where it should be, and what to tell the person to bring it back."""

from math import degrees, isfinite

import numpy as np
from PySide6.QtCore import QPointF
from PySide6.QtGui import QPainter

from rtmeg.display import theme
from rtmeg.display.panels.base import CaptionedPanel, draw_nose, label, write
from rtmeg.display.state import Part
from rtmeg.stream.block import Flag
from rtmeg.types import Json

_RADIUS = 0.09  # m, of the head as it is drawn
_MAGNIFIED = 2  # shifts and turns are drawn this many times their size
_LEAST_SHIFT, _LEAST_TURN = 0.002, 2.0  # m and degrees that are worth a word
_SILENCE = 2.0  # s
# The name, the shifts that point right and up, the turn with its clockwise sign, and the nose.
_VIEWS = (
    ("from above", "right", "forward", "yaw", -1, 0),
    ("from behind", "right", "up", "roll", 1, None),
    ("from the right", "forward", "up", "pitch", -1, 105),
)
# What undoes a positive and a negative value.
_SHIFTS = {"right": ("left", "right"), "forward": ("back", "forward"), "up": ("down", "up")}
_TURNS = {
    "pitch": ("lower the chin", "raise the chin"),
    "roll": ("tilt left", "tilt right"),
    "yaw": ("turn right", "turn left"),
}


def advice(values: Json) -> list[str]:
    """The way back, in the person's own left and right."""
    shifts = (
        f"{1e3 * abs(values[key]):.0f} mm {words[values[key] < 0]}"
        for key, words in _SHIFTS.items()
        if abs(values[key]) >= _LEAST_SHIFT
    )
    turns = (
        f"{words[values[key] < 0]} {abs(degrees(values[key])):.0f}°"
        for key, words in _TURNS.items()
        if abs(degrees(values[key])) >= _LEAST_TURN
    )
    return [*shifts, *turns]


class HeadPanel(CaptionedPanel):
    name, title, interval, topics = "head", "Head position", 0.1, ("head",)

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        self.advice = label(colour=theme.TEXT)
        self.advice.setWordWrap(True)
        self.body.addWidget(self.advice)
        self.alarmed = False
        self._values: Json = {}  # the last that could be trusted
        self._colour = theme.FAINT

    @classmethod
    def is_fed(cls, part: Part) -> bool:
        return part.configured("tracking")

    def refresh(self) -> str | None:
        part, settings = self.part, self.part.config["tracking"]
        if (newest := part.latest.get("head")) is None:
            return "Waiting for the first pose."
        values, flags = newest.header, int(newest["flags"])
        recent = part.now - values["sample"] < _SILENCE * part.array.sfreq
        located = recent and isfinite(values["offset"])
        self.alarmed = not located or values["offset"] > settings["limit"]
        if located:
            self._values = values
            target = "the reference" if settings.get("reference") else "the start"
            words = [f"{1e3 * values['offset']:.1f} mm from {target}"]
            words += [f"OVER THE LIMIT of {1e3 * settings['limit']:g} mm"] * self.alarmed
            words += ["moving"] * bool(flags & Flag.MOVING)
            words += [f"{values['coils']} coils"] * bool(values["coils"])
            steps = advice(values)
            self.advice.setText("To return: " + ", ".join(steps) if steps else "")
        else:
            words = ["THE HEAD IS NOT LOCATED"]
            self.advice.setText("")
        colour = theme.ALARM if self.alarmed else theme.GOOD
        if (shown := colour if located else theme.FAINT) != self._colour or not self.caption.text():
            self.caption.setStyleSheet(f"color: {colour};")
        self._colour = shown
        self.caption.setText("  ·  ".join(words))
        self.canvas.update()
        return None

    def _draw(self, painter: QPainter) -> None:
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        width, height, values = self.canvas.width() / 3, self.canvas.height() - 16, self._values
        radius = min(width, height) / 2.9
        for k, (name, right, up, turn, clockwise, nose) in enumerate(_VIEWS):
            centre = QPointF((k + 0.5) * width, height / 2)
            painter.setPen(theme.pen(theme.FAINT, width=4))
            _outline(painter, centre, radius, 0, nose)
            if values:
                shift = _MAGNIFIED * np.array([values[right], -values[up]]) / _RADIUS
                x, y = radius * np.clip(shift, -0.6, 0.6)
                angle = np.clip(_MAGNIFIED * clockwise * degrees(values[turn]), -80, 80)
                painter.setPen(theme.pen(self._colour, width=2))
                _outline(painter, centre + QPointF(x, y), radius, angle, nose)
            write(painter, centre.x(), height + 6, name)


def _outline(
    painter: QPainter, centre: QPointF, radius: float, angle: float, nose: float | None
) -> None:
    painter.save()
    painter.translate(centre)
    painter.rotate(angle)
    painter.drawEllipse(QPointF(), radius, radius)
    if nose is not None:
        draw_nose(painter, QPointF(), radius, nose)
    for side in (-1, 1) if not nose else (0,):
        painter.drawEllipse(QPointF(1.07 * side * radius, 0), 0.07 * radius, 0.18 * radius)
    painter.restore()
