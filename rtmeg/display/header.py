"""The status line and the alarms, across the top of the window."""

import re

from PySide6.QtWidgets import QApplication, QGridLayout, QHBoxLayout, QLabel, QVBoxLayout, QWidget

from rtmeg.display import summary, theme
from rtmeg.display.panels.base import button, label
from rtmeg.display.state import RunState

_COLOURS = {"good": theme.GOOD, "plain": theme.TEXT, "warning": theme.RAW}
_MOST_ALARMS = 4
_ALARM_COLOURS = ("#b34700", "#5c1f00")
_MOST_WARNINGS = 3
_WARNING_COLOUR = "#5f4b00"
_DIGITS = re.compile(r"\d+")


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
        self.alarms, self.notice = _banner(_ALARM_COLOURS[0]), _banner(theme.GRID)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        layout.addLayout(grid)
        self.acknowledge = button("Acknowledge", "Stop the flashing", self._acknowledge, "A")
        self._acknowledged: set[str] = set()
        self._sounded: set[str] = set()
        row = QHBoxLayout()
        row.addWidget(self.alarms, 1)
        row.addWidget(self.acknowledge)
        layout.addLayout(row)
        self.warnings = _banner(_WARNING_COLOUR)
        self.dismiss = button("Dismiss", "Hide these warnings", self._dismiss, "D")
        row = QHBoxLayout()
        row.addWidget(self.warnings, 1)
        row.addWidget(self.dismiss)
        layout.addLayout(row)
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
                f"{part.info.source}  ·  {n} channel{'s' * (n > 1)} at {part.array.sfreq:g} Hz"
            )
        present = summary.alarms(state)
        self._alert(set(present))
        alarms = [f"⚠ {alarm}" for alarm in present]
        if len(alarms) > _MOST_ALARMS:
            alarms[_MOST_ALARMS - 1 :] = [f"and {len(alarms) - _MOST_ALARMS + 1} more alarms"]
        warnings = state.warnings[:_MOST_WARNINGS]
        if waiting := len(state.warnings) - len(warnings):
            warnings.append(f"Dismiss these to see {waiting} more.")
        self.dismiss.setVisible(bool(warnings))
        for banner, text in (
            (self.warnings, "\n".join(warnings)),
            (self.alarms, "\n".join(alarms)),
            (self.notice, summary.notice(state)),
        ):
            banner.setText(text)
            banner.setVisible(bool(text))

    def _alert(self, present: set[str]) -> None:
        """An alarm sounds when it comes, and flashes until it is acknowledged."""
        present = {_DIGITS.sub("", alarm) for alarm in present}  # a count that runs is no news
        self._acknowledged &= present
        if present - self._sounded:
            QApplication.beep()
            QApplication.alert(self.window())
        self._sounded, flashing = present, bool(present - self._acknowledged)
        self.acknowledge.setVisible(flashing)
        style = _banner_style(_ALARM_COLOURS[flashing and int(2 * self._state.clock) % 2])
        if style != self.alarms.styleSheet():
            self.alarms.setStyleSheet(style)

    def _acknowledge(self) -> None:
        self._acknowledged = set(self._sounded)
        self._state.faults.clear()
        self.refresh()

    def _dismiss(self) -> None:
        del self._state.warnings[:_MOST_WARNINGS]
        self.refresh()


def _show(target: QLabel, reading: summary.Reading) -> None:
    target.setText(reading.text)
    style = f"color: {_COLOURS[reading.level]}; font-size: 19px; font-weight: bold;"
    if style != target.styleSheet():
        target.setStyleSheet(style)


def _banner_style(background: str) -> str:
    return (
        f"background: {background}; color: white; font-size: 15px; font-weight: bold; padding: 7px;"
    )


def _banner(background: str) -> QLabel:
    banner = label(elastic=True)
    banner.setWordWrap(True)
    banner.setStyleSheet(_banner_style(background))
    banner.hide()
    return banner
