"""Coherence, PDC and DTF between the MVAR's signals."""

import numpy as np
from PySide6.QtCore import QRectF, Qt
from PySide6.QtGui import QPainter

from rtmeg.display import theme
from rtmeg.display.panels.base import RIGHT, CaptionedPanel, picture, write
from rtmeg.display.state import Part
from rtmeg.stream.block import flag_words
from rtmeg.transport.wire import Message

_NAMES, _LEGEND = 56, 30


class ConnectivityPanel(CaptionedPanel):
    name, title, stage, interval = "connectivity", "Connectivity", "mvar", 0.25

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        self.canvas.setMinimumSize(180, 70)
        self._palette = theme.sequential(256)
        self._shown: Message | None = None

    def refresh(self) -> str | None:
        newest = self.part.latest.get("connectivity")
        if newest is None or newest.data is None:
            return "No connectivity has come yet."
        if newest is not self._shown:
            self._shown, synchrony = newest, self.part.latest.get("synchrony")
            unstable = synchrony is not None and synchrony.header.get("stable") == 0
            words = [flag_words(newest["flags"]), "the model is unstable" * unstable]
            words += ["{:.3g}–{:.3g} Hz, from column to row".format(*newest["band"])]
            self.caption.setText("  ·  ".join(filter(None, words)))
            self.canvas.update()
        return None

    def _draw(self, painter: QPainter) -> None:
        if self._shown is None or self._shown.data is None:
            return
        pitch = (self.canvas.width() - _NAMES - _LEGEND) / 3
        side, names = min(pitch - 8, self.canvas.height() - 18), self._shown["names"]
        for k, (title, matrix) in enumerate(
            zip(("coherence", "PDC", "DTF"), self._shown.data, strict=True)
        ):
            area = QRectF(_NAMES + k * pitch, 0, side, side)
            colours = self._palette[(255 * np.nan_to_num(matrix).clip(0, 1)).astype(int)]
            painter.drawImage(area, picture(colours))
            write(painter, area.center().x(), side + 9, title)
        row, metrics = side / len(names), painter.fontMetrics()
        for i in range(0, len(names), int(np.ceil(13 / row))):
            name = metrics.elidedText(names[i], Qt.TextElideMode.ElideMiddle, _NAMES - 6)
            write(painter, _NAMES - 5, (i + 0.5) * row, name, align=RIGHT)
        bar = QRectF(self.canvas.width() - _LEGEND / 2 - 5, 14, 10, side - 28)
        painter.drawImage(bar, picture(self._palette[::-1, None]))
        write(painter, bar.center().x(), 6, "1")
        write(painter, bar.center().x(), side - 6, "0")
