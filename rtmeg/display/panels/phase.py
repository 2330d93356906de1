"""The switch for the pulses, and a circular histogram of the phases that they hit."""

from math import degrees, isfinite

import numpy as np
from PySide6.QtCore import QPointF, QRectF, Qt
from PySide6.QtGui import QPainter
from PySide6.QtWidgets import QHBoxLayout, QToolButton

from rtmeg.analyses.phase import ARM, DISARM, circle
from rtmeg.display import theme
from rtmeg.display.panels.base import LEFT, RIGHT, Canvas, Panel, button, label, write
from rtmeg.display.state import Part
from rtmeg.stream.block import flag_words

_SIXTEENTHS = 16 * 360 / circle.SECTORS  # Qt's unit of angle, in a sector


class PhasePanel(Panel):
    name, title, stage, interval = "phase", "Phase", "phase", 0.15
    topics = ("phase", "hit")

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        target = part.config["phase"].get("target")
        self._targets = target if isinstance(target, list) else [target] * (target is not None)
        # Two buttons, so that a second click cannot undo the first; and no key arms by a slip.
        self.arm = QToolButton()
        self.arm.setText("Arm")
        self.arm.setToolTip("Start sending pulses")
        self.arm.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.arm.clicked.connect(lambda: self.send(ARM, ""))
        self.disarm = button(
            "Disarm", "Stop sending pulses", lambda: self.send(DISARM, ""), "Ctrl+D"
        )
        self.state, self.caption, self.tally = label(), label(elastic=True), label(elastic=True)
        self.canvas, row = Canvas(self._draw), QHBoxLayout()
        for widget in (self.arm, self.disarm, self.state):
            row.addWidget(widget)
            widget.setVisible(bool(self._targets))
        row.addWidget(self.caption, 1)
        row.setSpacing(8)
        self.tally.setWordWrap(True)
        self.body.addLayout(row)
        self.body.addWidget(self.canvas, 1)
        self.body.addWidget(self.tally)

    def refresh(self) -> str | None:
        part, newest = self.part, self.part.latest.get("phase")
        # The latest word counts, since there are no results during a run's baseline.
        words = {-1: part.config["phase"].get("armed") is not False}
        words |= {e.sample: e.kind == ARM for e in part.events if e.kind in (ARM, DISARM)}
        words |= {newest["sample"]: newest["armed"]} if newest else {}
        armed = words[max(words)]
        self.state.setText("ARMED" if armed else "disarmed")
        self.state.setStyleSheet(f"color: {theme.ALARM if armed else theme.MUTED};")
        if newest is None:
            self.caption.setText("Learning the rhythm.")
        elif newest["flags"]:
            self.caption.setText(flag_words(newest["flags"]))
        else:
            doubt = degrees(newest["uncertainty"])
            self.caption.setText(f"strength {newest['strength']:.1f}  ·  ±{doubt:.0f}°")
        self.tally.setText(self._tally() if self._targets else "Set a target to get pulses.")
        self.canvas.update()
        return None

    def _tally(self) -> str:
        pulses, hit = self.part.pulses, self.part.latest.get("hit")
        words = [f"{pulses.sent} pulses", f"{pulses.dropped} dropped"]
        if pulses.hits:
            error, bias = circle.accuracy(np.array(pulses.hits)[:, 1])
            words += [f"error {error:.0f}°", f"bias {bias:+z.0f}°"]
        if hit and isfinite(hit["lead"]):
            words += [f"measured lead {hit['lead']:.4f} s"]
        return "  ·  ".join(words)

    def _draw(self, painter: QPainter) -> None:
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        centre = QRectF(self.canvas.rect()).center()
        x, y, radius = centre.x(), centre.y(), min(centre.x() - 75, centre.y() - 16)
        painter.setPen(theme.pen(theme.GRID))
        painter.drawEllipse(centre, radius, radius)
        counts = circle.histogram(np.array([phase for phase, _ in self.part.pulses.hits]))
        painter.setBrush(theme.colour(theme.GOOD))
        for sector in np.flatnonzero(counts):
            r = radius * np.sqrt(counts[sector] / counts.max())  # so that area shows the count
            start = round((sector - 0.5) * _SIXTEENTHS)
            painter.drawPie(QRectF(x - r, y - r, 2 * r, 2 * r), start, round(_SIXTEENTHS))
        painter.setPen(theme.pen(theme.SOURCE))
        for aim in np.radians([target for target in self._targets if not isinstance(target, str)]):
            painter.drawLine(centre, centre + QPointF(np.cos(aim), -np.sin(aim)) * float(radius))
        write(painter, x + radius + 5, y, "0° peak", align=LEFT)
        write(painter, x - radius - 5, y, "180° trough", align=RIGHT)
        write(painter, x, y - radius - 8, "90°")
        write(painter, x, y + radius + 8, "270°")
