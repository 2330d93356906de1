"""The fitted dipole and its trail, in three views of the head."""

from math import isfinite, pi

import numpy as np
from PySide6.QtCore import QLineF, QPointF, QRectF, Qt
from PySide6.QtGui import QPainter

from rtmeg.display import theme
from rtmeg.display.anatomy import anatomical
from rtmeg.display.panels.base import LEFT, Canvas, Panel, label, polygon, write
from rtmeg.display.panels.head_views import VIEWS, HeadViews
from rtmeg.display.panels.slice_views import with_anatomy
from rtmeg.display.state import TRAIL_SECONDS, Part
from rtmeg.display.units import millimetres
from rtmeg.sensors.units import MISSING, quantity
from rtmeg.stream.block import Flag, flag_words
from rtmeg.types import Json

POOR_FIT = 0.6
_READOUT = 44
_PAIR_SECONDS = 0.2  # a pair may be fitted less often than one dipole


class DipolePanel(Panel):
    name, title, stage, interval = "dipole", "Dipole", "dipole", 0.09

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        self.canvas = Canvas(self._draw)
        self.canvas.setMinimumSize(380, 150)
        self.caption = label(elastic=True)
        self.body.addWidget(self.caption)
        self.body.addWidget(self.canvas)
        self.doubt = ""  # why the newest fit is not to be trusted
        self.readout: dict[str, str] = {}
        self.pair: list[Json] = []  # both dipoles, while the newest fit finds two sources
        self._fits = part.dipoles.columns()
        self._heads = HeadViews(part, self.canvas, _READOUT)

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
        pair, self.pair = part.latest.get("pair"), []
        recent = pair and fit["sample"] - pair["sample"] < part.array.samples(_PAIR_SECONDS)
        if pair and recent and int(fit["flags"]) & Flag.TWO_SOURCES:
            self.pair = pair["rows"]
            self.doubt += ": " + " and ".join(f"({millimetres(row)})" for row in self.pair) + " mm"
        found = isfinite(fit["gof"])
        self.readout = {
            f"x, y, z in mm ({part.array.frame})": millimetres(fit) if found else MISSING,
            "moment": quantity(float(np.linalg.norm([fit[f"q{a}"] for a in "xyz"])), "Am"),
            "goodness": f"{100 * fit['gof']:.0f} %" if found else MISSING,
            "95 % volume": _volume(fit["volume"]),
        }
        self._heads = with_anatomy(self._heads)
        newest = part.latest.get("dipole")
        words = [
            anatomical(newest.header) if newest and not self.doubt else "",
            self._heads.problem,
        ]
        self.caption.setText("  ·  ".join(filter(None, words)))
        self.caption.setVisible(bool(self._heads.problem or (newest and "mri_x" in newest.header)))
        self.canvas.update()
        return None

    def _draw(self, painter: QPainter) -> None:
        head, fits = self.part.head, self._fits
        if head is None or not self.readout:
            return
        views, positions = self._heads, np.column_stack([fits[axis] for axis in "xyz"])
        trusted = (fits["flags"] == 0) & (fits["gof"] >= POOR_FIT)
        # Slices that followed every doubtful fit would only flicker.
        views.aim(positions[trusted][-1] if trusted.any() else positions[-1])
        views.draw(painter)
        self._draw_readout(painter)
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        centres, radius = self._heads.geometry()
        places = views.offsets(positions)
        moment = np.array([fits[f"q{axis}"][-1] for axis in "xyz"])
        arrow = 0.4 * radius * views.turned(moment)
        spread = views.gain * np.cbrt(3 * fits["volume"][-1] / (4 * pi))
        ages = (self.part.now - fits["sample"]) / self.part.array.sfreq / TRAIL_SECONDS
        found = np.isfinite(places.sum(axis=1))
        for view, (centre, (right, up, _, _)) in enumerate(zip(centres, VIEWS, strict=True)):
            width = self.canvas.width() / 3  # a wide uncertainty must not reach into the next view
            painter.setClipRect(QRectF(view * width, 0, width, self.canvas.height()))
            shown = found & views.shows(view, positions)
            points = places[:, [right, up]] * [1, -1] + centre.toTuple()
            for quarter in (3, 2, 1, 0):
                batch = shown & (np.floor(4 * ages.clip(0)) == quarter)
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
            for row in self.pair:
                place, along = (np.array([row[q + axis] for axis in "xyz"]) for q in ("", "q"))
                place, along = views.offsets(place), views.turned(along)
                at = centre + QPointF(place[right], -place[up])
                painter.setPen(theme.pen(theme.EVENT, width=2))
                painter.setBrush(theme.colour(theme.EVENT))
                painter.drawLine(QLineF(at, at + QPointF(along[right], -along[up]) * 0.3 * radius))
                painter.drawEllipse(at, 3, 3)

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


def _volume(cubic_metres: float) -> str:
    if not isfinite(cubic_metres):
        return MISSING
    if cubic_metres < 1e-6:
        return f"{float(f'{1e9 * cubic_metres:.2g}'):g} mm³"
    return f"{float(f'{1e6 * cubic_metres:.2g}'):g} cm³"
