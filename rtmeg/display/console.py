"""The operator's controls: markers, baseline, pause, and seek and speed in a replay."""

from collections.abc import Callable

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QComboBox, QHBoxLayout, QLineEdit, QSlider, QWidget

from rtmeg.display.panels.base import Send, button, label, shortcut
from rtmeg.display.state import RunState
from rtmeg.display.units import clock

SPEEDS = (0.25, 0.5, 1.0, 2.0, 5.0, 10.0)
_BASELINE_SECONDS, _STEP_SECONDS = 5.0, 5.0
_TICKS = 10  # of the slider, per second


class Console(QWidget):
    def __init__(self, state: RunState, send: Send, reset_layout: Callable[[], None]) -> None:
        super().__init__()
        self._state, self._send = state, send
        self.pause = button(
            "Pause view", "Freeze the panels; the run goes on", self._pause, "Space"
        )
        self.pause.setCheckable(True)
        self.marker = QLineEdit()
        self.marker.setPlaceholderText("Marker (M, then Enter)")
        self.marker.setMaxLength(1000)
        self.marker.setFixedWidth(190)
        self.marker.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        self.marker.returnPressed.connect(self._mark)
        self.baseline = button("New baseline", "Measure the noise from now", self._baseline, "B")
        self.position, self.slider, self.speed = (
            label(),
            QSlider(Qt.Orientation.Horizontal),
            QComboBox(),
        )
        self.slider.sliderReleased.connect(lambda: send("seek", self.slider.value() / _TICKS))
        self.slider.actionTriggered.connect(self._slide)
        self.speed.addItems([f"× {speed:g}" for speed in SPEEDS])
        self.speed.activated.connect(lambda index: send("speed", SPEEDS[index]))
        self.chain = label(elastic=True)
        row = QHBoxLayout(self)
        row.setContentsMargins(0, 4, 0, 4)
        for widget in (self.pause, self.marker, self.baseline, self.position):
            row.addWidget(widget)
        row.addWidget(self.slider, 1)
        row.addWidget(self.speed)
        row.addWidget(self.chain, 2)
        row.addWidget(button("Reset layout", "Put the panels back", reset_layout, "Ctrl+L"))
        for control in (self.slider, self.speed):
            control.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        shortcut(self, "M", self.marker.setFocus)
        shortcut(self, "Esc", self._leave_field)
        for key, steps in (("Left", -1), ("Right", 1)):
            shortcut(self, key, lambda steps=steps: self._step(steps))
        for key, steps in (("[", -1), ("]", 1)):
            shortcut(self, key, lambda steps=steps: self._change_speed(steps))

    def refresh(self) -> None:
        part, status = self._state.part, self._state.status
        replay = status.replay if status else None
        length = part.info.replay.duration if part and part.info.replay else None
        for control in (self.position, self.slider, self.speed):
            control.setVisible(bool(length and replay))
        self.pause.setChecked(self._state.paused)
        self.chain.setText(
            ("  →  ".join(part.chain) or "No cleaning is configured.") if part else ""
        )
        if length and replay:
            self.position.setText(f"{clock(replay.position)} / {clock(length)}")
            self.slider.setMaximum(int(_TICKS * length))
            self.slider.setPageStep(int(_TICKS * _STEP_SECONDS))
            if not self.slider.isSliderDown():
                self.slider.setValue(round(_TICKS * replay.position))
            if replay.speed in SPEEDS:
                self.speed.setCurrentIndex(SPEEDS.index(replay.speed))

    def _leave_field(self) -> None:
        if field := self.window().focusWidget():
            field.clearFocus()

    def _pause(self) -> None:
        self._state.set_paused(not self._state.paused)
        self.refresh()

    def _mark(self) -> None:
        if self.marker.text():
            self._send("marker", self.marker.text())
        self.marker.clear()
        self.marker.clearFocus()

    def _baseline(self) -> None:
        """As long as the longest that the config has."""
        sections = self._state.part.config.values() if self._state.part else ()
        spans = [s.get("baseline") for s in sections if isinstance(s, dict)]
        lengths = [span[1] - span[0] for span in spans if isinstance(span, list)]
        self._send("baseline", max(lengths, default=_BASELINE_SECONDS))

    def _slide(self) -> None:
        if not self.slider.isSliderDown():
            self._send("seek", self.slider.sliderPosition() / _TICKS)

    def _step(self, steps: int) -> None:
        if self.slider.isVisible():
            wanted = self.slider.value() / _TICKS + steps * _STEP_SECONDS
            self._send("seek", min(max(wanted, 0.0), self.slider.maximum() / _TICKS))

    def _change_speed(self, steps: int) -> None:
        if self.speed.isVisible():
            self._send(
                "speed", SPEEDS[min(max(self.speed.currentIndex() + steps, 0), len(SPEEDS) - 1)]
            )
