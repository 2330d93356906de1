"""The source map, as its maximum along each line of sight or on slices of the anatomy."""

import numpy as np
from PySide6.QtCore import QPointF, QRectF, Qt
from PySide6.QtGui import QImage, QPainter

from rtmeg.display import theme
from rtmeg.display.anatomy import anatomical
from rtmeg.display.panels.base import CaptionedPanel, picture, write
from rtmeg.display.panels.head_views import VIEWS, HeadViews
from rtmeg.display.panels.slice_views import SliceViews, with_anatomy
from rtmeg.display.state import Part
from rtmeg.display.units import millimetres
from rtmeg.stream.block import flag_words
from rtmeg.transport.wire import Message
from rtmeg.types import Indices, Matrix

_CELLS = 25  # across the source sphere
_FOOTER = 22
_OPACITY = 210  # of the strongest source over a slice; those below half of it are not drawn


class SourcesPanel(CaptionedPanel):
    name, title, stage, interval = "sources", "Sources", "imaging", 0.1

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        self.canvas.setMinimumSize(380, 130)
        self.levels: list[Matrix] = []  # per view, from 0 to 1; NaN where no source lies
        self._heads, self._palette = HeadViews(part, self.canvas, _FOOTER), theme.sequential(256)
        self._images: list[QImage] = []
        self._shown: Message | None = None
        self._reach = 0.0
        self._cells: Indices | None = None  # the source in each small cube of the anatomy

    def refresh(self) -> str | None:
        part = self.part
        if not part.configured("imaging") or part.head is None:
            return "No source imaging is configured. Add an [imaging] section to the config."
        space, newest = part.latest.get("space"), part.latest.get("sources")
        if space is None or newest is None or space.data is None or newest.data is None:
            return "Waiting for the first estimate."
        if not np.isfinite(newest.data).all():
            return "The last window has no estimate."
        age = (part.now - newest["sample"]) / part.array.sfreq
        best = newest["rows"][0]
        earlier, self._heads = self._heads, with_anatomy(self._heads)
        words = [
            f"{space['method']}: strongest at {millimetres(best)} mm",
            flag_words(newest["flags"]),
            anatomical(best),
            self._heads.problem,
        ]
        rhat = best.get("rhat", 1.0)  # within a row, what is not finite comes as None
        words += [
            f"{age:.0f} s old" * (age > 1.5),
            "chains disagree" * (rhat is None or rhat > 1.2),
        ]
        self.caption.setText("  ·  ".join(filter(None, words)))
        if newest is not self._shown or earlier is not self._heads:
            self._shown = newest
            self._heads.aim(np.array([best[axis] for axis in "xyz"], dtype=float))
            if isinstance(self._heads, SliceViews):
                self._slice(self._heads, space.data[:, :3], newest.data)
            else:
                self._project(space.data[:, :3] - part.head.origin, newest.data)
            self.canvas.update()
        return None

    def _slice(self, views: SliceViews, positions: Matrix, values: Matrix) -> None:
        if self._cells is None:
            self._cells = views.slices.cells(positions)
        share = np.append((values - values.min()) / (np.ptp(values) or 1.0), np.nan)
        self.levels = [share[views.slices.cut(self._cells, k, views.through)] for k in range(3)]
        self._reach, self._images = views.slices.half, []
        for level in map(np.nan_to_num, self.levels):
            opacity = _OPACITY * (4 * level - 2).clip(0, 1)
            self._images.append(
                picture(np.dstack([self._palette[(255 * level).astype(int)], opacity]))
            )

    def _project(self, places: Matrix, values: Matrix) -> None:
        self._reach = float(np.abs(places).max()) * _CELLS / (_CELLS - 1)
        # A grid gets one cell per step, so that none stays empty between its rows.
        steps = len(np.unique(places[:, 0].round(5)))
        count = steps if steps < 80 else _CELLS
        cells = ((places / self._reach + 1) / 2 * count).astype(int).clip(0, count - 1)
        share = (values - values.min()) / (np.ptp(values) or 1.0)
        self.levels, self._images = [], []
        for right, up, _, _ in VIEWS:
            level = np.full((count, count), -1.0)
            np.maximum.at(level, (count - 1 - cells[:, up], cells[:, right]), share)
            colours = self._palette[(255 * level.clip(0)).astype(int)]
            self._images.append(picture(np.dstack([colours, 255 * (level >= 0)])))
            self.levels.append(np.where(level < 0, np.nan, level))

    def _draw(self, painter: QPainter) -> None:
        head = self.part.head
        if head is None or self._shown is None:
            return
        self._heads.draw(painter)
        painter.setRenderHints(
            QPainter.RenderHint.Antialiasing | QPainter.RenderHint.SmoothPixmapTransform
        )
        centres, half = self._heads.geometry()[0], self._heads.gain * self._reach
        rows = self._shown["rows"][:4]
        positions = np.array([[row[axis] for axis in "xyz"] for row in rows], dtype=float)
        painter.setBrush(Qt.BrushStyle.NoBrush)
        for view, (right, up, _, _) in enumerate(VIEWS):
            centre, image = centres[view], self._images[view]
            painter.drawImage(
                QRectF(centre.x() - half, centre.y() - half, 2 * half, 2 * half), image
            )
            for k in np.flatnonzero(self._heads.shows(view, positions)):
                row, place = rows[k], self._heads.offsets(positions[k])
                at = centre + QPointF(place[right], -place[up])
                for colour, size in ((theme.WINDOW, 4), (theme.TEXT, 5.5)):
                    painter.setPen(theme.pen(colour, 1 if row["rank"] == 1 else 0.4, 1.5))
                    painter.drawEllipse(at, size, size)
        bar = QRectF(self.canvas.width() / 2 - 60, self.canvas.height() - 14, 120, 8)
        painter.drawImage(bar, picture(self._palette[None]))
        write(painter, bar.left() - 22, bar.center().y(), "least")
        write(painter, bar.right() + 22, bar.center().y(), "most")
