"""What panels share: their life cycle, plain-text labels, a canvas and a styled plot."""

from collections.abc import Callable
from html import escape

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QPointF, QRectF, Qt
from PySide6.QtGui import (
    QImage,
    QKeySequence,
    QMouseEvent,
    QPainter,
    QPaintEvent,
    QPolygonF,
    QShortcut,
)
from PySide6.QtWidgets import (
    QFrame,
    QLabel,
    QSizePolicy,
    QStackedLayout,
    QToolButton,
    QVBoxLayout,
    QWidget,
)

from rtmeg.display import theme
from rtmeg.display.state import Part
from rtmeg.types import Matrix

LEFT = Qt.AlignmentFlag.AlignLeft | Qt.AlignmentFlag.AlignVCenter
RIGHT = Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter
CENTRE = Qt.AlignmentFlag.AlignCenter
Send = Callable[[str, str | float], None]  # a command and its value
AtPoint = Callable[[QPointF], None] | None


class Panel(QFrame):
    """A view of one `Part`. The window makes a new one for each part.

    Subclasses add widgets to `body` and implement `refresh`.
    """

    name = ""  # of its dock; saved layouts refer to it
    title = ""
    stage = ""  # the pipeline stage that feeds it, if any
    topics: tuple[str, ...] = ()  # results that it draws, which "Other results" then leaves out
    interval = 0.0  # seconds between refreshes; 0 is every frame

    def __init__(self, part: Part) -> None:
        super().__init__()
        self.send: Send = lambda name, value: None  # the window connects it to the pipeline
        self.part = part
        self.notice = notice_label()
        content = QWidget()
        self.body = QVBoxLayout(content)
        self.body.setContentsMargins(6, 4, 6, 4)
        self.body.setSpacing(2)
        self._pages = QStackedLayout(self)
        self._pages.addWidget(content)
        self._pages.addWidget(self.notice)

    @classmethod
    def is_fed(cls, part: Part) -> bool:
        """Whether the run has anything for it to show."""
        return not cls.stage or part.configured(cls.stage)

    def refresh(self) -> str | None:
        """Bring the view up to date, or return why there is nothing to show."""
        raise NotImplementedError

    def toggle_bad(self, name: str) -> None:
        self.send("good" if name in self.part.bads else "bad", name)

    def say(self, notice: str | None) -> None:
        """Show a sentence in place of the view; None brings the view back."""
        self.notice.setText(notice or "")
        self._pages.setCurrentIndex(1 if notice else 0)


class CaptionedPanel(Panel):
    """A line of text above a canvas, which subclasses paint in `_draw`."""

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        self.caption, self.canvas = label(elastic=True), Canvas(self._draw)
        self.body.addWidget(self.caption)
        self.body.addWidget(self.canvas)

    def _draw(self, painter: QPainter) -> None:
        raise NotImplementedError


class Canvas(QWidget):
    """An opaque surface that `draw` paints. `exposed` is the part being painted."""

    def __init__(
        self, draw: Callable[[QPainter], None], click: AtPoint = None, hover: AtPoint = None
    ) -> None:
        super().__init__()
        self._draw, self._click, self._hover = draw, click, hover
        self.setMouseTracking(bool(hover))
        self.exposed = self.rect()
        self.setAttribute(Qt.WidgetAttribute.WA_OpaquePaintEvent)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)
        self.setMinimumSize(180, 110)

    def mousePressEvent(self, event: QMouseEvent) -> None:
        if self._click and event.button() == Qt.MouseButton.LeftButton:
            self._click(event.position())

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        if self._hover:
            self._hover(event.position())

    def paintEvent(self, event: QPaintEvent) -> None:
        self.exposed = event.rect()
        with QPainter(self) as painter:
            painter.fillRect(event.rect(), theme.colour(theme.PANEL))
            painter.setFont(theme.font(11))
            self._draw(painter)


class _ElasticLabel(QLabel):
    """A line that is too long ends in an ellipsis, and pointing at it shows the whole."""

    def paintEvent(self, event: QPaintEvent) -> None:
        area, text = self.contentsRect(), self.text()
        short = self.fontMetrics().elidedText(text, Qt.TextElideMode.ElideRight, area.width())
        whole = short == text or self.wordWrap() or "\n" in text
        self.setToolTip("" if whole else f"<p>{escape(text)}</p>")
        if whole:
            super().paintEvent(event)
            return
        with QPainter(self) as painter:
            painter.drawText(area, LEFT, short)


def label(text: str = "", colour: str = theme.MUTED, elastic: bool = False) -> QLabel:
    """A label that never reads its text as HTML. An `elastic` one never widens the window."""
    result = _ElasticLabel() if elastic else QLabel()
    result.setTextFormat(Qt.TextFormat.PlainText)
    result.setText(text)
    result.setStyleSheet(f"color: {colour};")
    if elastic:
        result.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
    return result


def shortcut(owner: QWidget, key: str, action: Callable[..., object]) -> None:
    QShortcut(QKeySequence(key), owner).activated.connect(action)


def button(text: str, tip: str, action: Callable[[], None], *keys: str) -> QToolButton:
    result = QToolButton()
    result.setText(text)
    result.setToolTip(f"{tip} ({keys[0]})")
    result.setFocusPolicy(Qt.FocusPolicy.NoFocus)
    result.clicked.connect(lambda: action())
    for key in keys:
        shortcut(result, key, action)
    return result


def notice_label(text: str = "") -> QLabel:
    result = label(text)
    result.setAlignment(CENTRE)
    result.setWordWrap(True)
    result.setMargin(12)
    return result


def write(
    painter: QPainter,
    x: float,
    y: float,
    text: str,
    colour: str = theme.MUTED,
    align: Qt.AlignmentFlag = CENTRE,
) -> None:
    """Plain text that is centred on, starts at or ends at a point."""
    left = x - {LEFT: 0, CENTRE: 1000, RIGHT: 2000}[align]
    painter.setPen(theme.colour(colour))
    painter.drawText(QRectF(left, y - 50, 2000, 100), align | Qt.TextFlag.TextSingleLine, text)


def polygon(points: Matrix) -> QPolygonF:
    """Points, (n, 2), as Qt draws them."""
    result = pg.functions.create_qpolygonf(len(points))
    pg.functions.ndarray_from_qpolygonf(result)[:] = points
    return result


def picture(pixels: Matrix) -> QImage:
    """An image of RGB or RGBA bytes, (rows, columns, 3 or 4), that owns its memory."""
    rows, columns, depth = pixels.shape
    kind = QImage.Format.Format_RGB888 if depth == 3 else QImage.Format.Format_RGBA8888
    data = np.ascontiguousarray(pixels, dtype=np.uint8).tobytes()
    return QImage(data, columns, rows, columns * depth, kind).copy()


def draw_nose(painter: QPainter, centre: QPointF, radius: float, degrees: float) -> None:
    """A nose on a circle, `degrees` clockwise from its top."""
    painter.save()
    painter.translate(centre)
    painter.rotate(degrees)
    painter.drawPolyline(polygon(radius * np.array([[-0.13, -0.99], [0, -1.13], [0.13, -0.99]])))
    painter.restore()


def plot_widget() -> pg.PlotWidget:
    """A plot with fixed ranges, so that its axes are not laid out again at each update."""
    plot = pg.PlotWidget(background=theme.PANEL, enableMenu=False)
    plot.setMinimumSize(180, 50)
    plot.setFocusPolicy(Qt.FocusPolicy.NoFocus)
    plot.setMouseEnabled(False, False)
    plot.hideButtons()
    plot.disableAutoRange()
    for side in ("left", "bottom"):
        axis = plot.getAxis(side)
        axis.setPen(theme.pen(theme.FAINT))
        axis.setTextPen(theme.MUTED)
        axis.setStyle(tickFont=theme.font(11), maxTickLevel=0, tickLength=3)
        axis.enableAutoSIPrefix(False)
    plot.getAxis("left").setWidth(48)
    return plot
