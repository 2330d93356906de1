"""The MVAR model's spectra: one row per signal."""

import numpy as np
from PySide6.QtCore import QRectF, Qt
from PySide6.QtGui import QImage, QPainter

from rtmeg.display import theme
from rtmeg.display.panels.base import RIGHT, CaptionedPanel, picture, write
from rtmeg.display.state import Part
from rtmeg.display.units import round_up
from rtmeg.stream.block import flag_words
from rtmeg.transport.wire import Message

_RANGE_DB = 40
_LEGEND = 50


class MvarSpectraPanel(CaptionedPanel):
    name, title, stage, interval = "mvar_spectra", "MVAR spectra", "mvar", 0.25

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        self.canvas.setMinimumSize(180, 70)
        self._palette = theme.sequential(256)
        self._shown: Message | None = None
        self._image = QImage()

    def refresh(self) -> str | None:
        message = self.part.latest.get("spectra")
        if message is None or message.data is None or not message.data.size:
            return "No MVAR spectra have come yet."
        if message is not self._shown:
            power = np.nan_to_num(message.data, posinf=0).clip(1e-300)
            level = (
                1 + 10 * np.log10(power / power.max()) / _RANGE_DB
                if power.max() > 1e-300
                else 0 * power
            )
            self._image = picture(self._palette[(255 * level.clip(0, 1)).astype(np.intp)])
            self._shown = message
            self.caption.setText(
                flag_words(message.header.get("flags", 0)) or "Power relative to the peak"
            )
            self.canvas.update()
        return None

    def _draw(self, painter: QPainter) -> None:
        if self._shown is None:
            return
        metrics, freqs = painter.fontMetrics(), self._shown["freqs"]
        elide = Qt.TextElideMode.ElideMiddle
        names = [metrics.elidedText(str(name), elide, 76) for name in self._shown["names"]]
        left = max(metrics.horizontalAdvance(name) for name in names) + 8
        area = QRectF(left, 4, self.canvas.width() - left - _LEGEND, self.canvas.height() - 22)
        painter.drawImage(area, self._image)
        row = area.height() / len(names)
        for i in range(0, len(names), int(np.ceil(13 / row))):
            write(painter, left - 5, area.top() + (i + 0.5) * row, names[i], align=RIGHT)
        if freqs[-1] > freqs[0]:
            step, cell = round_up(freqs[-1] * 36 / max(area.width(), 50)), area.width() / len(freqs)
            for tick in np.arange(step, 1.001 * freqs[-1], step):
                x = left + cell * (0.5 + np.interp(tick, freqs, range(len(freqs))))
                write(painter, x, area.bottom() + 10, f"{tick:g}" + " Hz" * int(tick == step))
        bar = QRectF(area.right() + _LEGEND / 2 - 3, area.top() + 18, 10, area.height() - 36)
        painter.drawImage(bar, picture(self._palette[::-1, None]))
        write(painter, bar.center().x(), bar.top() - 10, "0 dB")
        write(painter, bar.center().x(), bar.bottom() + 10, f"−{_RANGE_DB}")
