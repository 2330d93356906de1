"""The status line and the alarms, across the top of the window."""

from PySide6.QtWidgets import QGridLayout, QLabel, QVBoxLayout, QWidget

from rtmeg.display import summary, theme
from rtmeg.display.panels.base import label
from rtmeg.display.state import RunState

_COLOURS = {"good": theme.GOOD, "plain": theme.TEXT, "warning": theme.RAW}
_MOST_ALARMS = 4


class Header(QWidget):
    def __init__(self, state: RunState) -> None:
        super().__init__()
        self._state = state
        self.condition, self.source = label(), label(elastic=True)
        self.values: dict[str, QLabel] = {}
        grid = QGridLayout()
        grid.setContentsMargins(14, 6, 6, 6)
        grid.setVerticalSpacing(0)
        grid.addWidget(self.source, 0, 0)
        grid.addWidget(self.condition, 1, 0)
        grid.setColumnStretch(0, 1)
        for column, caption in enumerate(summary.readings(state), start=1):
            self.values[caption] = label()
            grid.addWidget(label(caption), 0, column)
            grid.addWidget(self.values[caption], 1, column)
            grid.setColumnMinimumWidth(column, 112)
        self.alarms, self.notice = _banner("#b34700"), _banner(theme.GRID)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        layout.addLayout(grid)
        layout.addWidget(self.alarms)
        layout.addWidget(self.notice)

    def refresh(self) -> None:
        state, part = self._state, self._state.part
        word, level = summary.condition(state)
        _show(self.condition, summary.Reading(f"● {word}", level))
        for caption, reading in summary.readings(state).items():
            _show(self.values[caption], reading)
        if part:
            n = len(part.array)
            self.source.setText(
                f"{part.info['source']}  ·  {n} channel{'s' * (n > 1)} at {part.array.sfreq:g} Hz"
            )
        alarms = [f"⚠ {alarm}" for alarm in summary.alarms(state)]
        if len(alarms) > _MOST_ALARMS:
            alarms[_MOST_ALARMS - 1 :] = [f"and {len(alarms) - _MOST_ALARMS + 1} more alarms"]
        for banner, text in (
            (self.alarms, "\n".join(alarms)),
            (self.notice, summary.notice(state)),
        ):
            banner.setText(text)
            banner.setVisible(bool(text))


def _show(target: QLabel, reading: summary.Reading) -> None:
    target.setText(reading.text)
    style = f"color: {_COLOURS[reading.level]}; font-size: 19px; font-weight: bold;"
    if style != target.styleSheet():
        target.setStyleSheet(style)


def _banner(background: str) -> QLabel:
    banner = label(elastic=True)
    banner.setWordWrap(True)
    banner.setStyleSheet(
        f"background: {background}; color: white; font-size: 15px; font-weight: bold; padding: 7px;"
    )
    banner.hide()
    return banner
