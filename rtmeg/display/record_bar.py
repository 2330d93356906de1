"""Under `--preview`: whether a run is being recorded, its three buttons, and the form."""

from PySide6.QtCore import QRegularExpression, Qt
from PySide6.QtGui import QRegularExpressionValidator
from PySide6.QtWidgets import QCheckBox, QFrame, QGridLayout, QHBoxLayout, QLineEdit, QSpinBox

from rtmeg.display import theme
from rtmeg.display.panels.base import Send, button, label
from rtmeg.display.state import RunState
from rtmeg.display.units import clock
from rtmeg.transport.messages import DayStatus, Status

# The bar's colour and its text's. They differ in lightness too, for colour-blind eyes.
RECORDING, IDLE, TROUBLE = ("#c8102e", "white"), (theme.PANEL, theme.TEXT), (theme.SOURCE, "black")
_LABELS = ("subject", "visit", "task")
_ECHO_SECONDS = 2.0  # for which a field keeps what was sent, while the status catches up


def _lamp(state: RunState, status: Status, day: DayStatus) -> tuple[str, tuple[str, str]]:
    if state.silence:
        return "NO CONTACT", TROUBLE
    if state.ended or day.state != "recording":
        return "NOT RECORDING", IDLE
    if not status.reaches_disk:
        return "RUN INTERRUPTED", TROUBLE
    return f"● RECORDING {clock(day.seconds)}", RECORDING


class RecordBar(QFrame):
    """Hidden unless the pipeline records on command. Call `refresh` a few times a second."""

    def __init__(self, state: RunState, send: Send) -> None:
        super().__init__()
        self._state, self._send = state, send
        self._sent: dict[str, float] = {}
        self.colours = IDLE
        self.lamp, self.name = label(), label(elastic=True)
        self.lamp.setMinimumWidth(480)
        self.record = button("Record", "Begin a run", self._record, "Ctrl+R")
        self.stop = button("Stop", "End the run", lambda: self._order("end_run"), "Ctrl+E")
        self.next = button(
            "Next run", "End the run and begin the next", lambda: self._order("next_run"), "Ctrl+N"
        )
        self.back = QSpinBox(prefix="from ", suffix=" s ago")
        self.back.setSpecialValueText("from now")
        self.back.setToolTip("How far in the past Record begins the run")
        self.back.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        self.fields = {name: self._field(name) for name in (*_LABELS, "notes")}
        self._captions = {name: label(name.capitalize()) for name in _LABELS}
        self.empty_room = QCheckBox("Empty room")
        self.empty_room.setToolTip("The next run is the day's empty room")
        self.empty_room.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.empty_room.clicked.connect(lambda on: self._tell("empty_room", int(on)))
        self._lay_out()
        self._paint(IDLE)
        self.hide()

    def _field(self, name: str) -> QLineEdit:
        field = QLineEdit(placeholderText="Notes" * (name == "notes"), maxLength=10_000)
        field.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        if name in _LABELS:
            field.setValidator(
                QRegularExpressionValidator(QRegularExpression("[A-Za-z0-9]{0,40}"), field)
            )
            field.setToolTip(f"The next run's {name}, in letters and digits")
            field.setFixedWidth(84)
        field.editingFinished.connect(self._send_edits)
        field.returnPressed.connect(field.clearFocus)
        return field

    def _lay_out(self) -> None:
        controls, form = QHBoxLayout(), QHBoxLayout()
        for control in (self.record, self.back, self.stop, self.next):
            controls.addWidget(control)
        controls.addWidget(self.name, 1)
        for name in _LABELS:
            form.addWidget(self._captions[name])
            form.addWidget(self.fields[name])
        for entry in (self.empty_room, self.fields["notes"]):
            form.addWidget(entry)
        for row in controls, form:
            row.setSpacing(6)
        grid = QGridLayout(self)
        grid.setContentsMargins(14, 4, 6, 4)
        grid.setVerticalSpacing(3)
        grid.addWidget(self.lamp, 0, 0, 2, 1)
        grid.addLayout(controls, 0, 1)
        grid.addLayout(form, 1, 1)
        grid.setColumnStretch(1, 1)

    def refresh(self) -> None:
        state, status = self._state, self._state.status
        day = status.day if status else None
        if not (status and day):
            if not self.isHidden():  # the device has changed, and the stages start anew
                self.lamp.setText("NOT RECORDING")
                self._paint(TROUBLE)
                self.setEnabled(False)
            return
        words, colours = _lamp(state, status, day)
        self.lamp.setText(words)
        if colours != self.colours:
            self._paint(colours)
        recording = day.state == "recording"
        room = "  ·  the empty room is done" if day.room else ""
        self.name.setText(day.name if recording else f"Next: {day.name}{room}")
        self.setEnabled(not state.ended)
        for control in (self.record, self.back, self.stop, self.next):
            control.setEnabled(recording == (control in (self.stop, self.next)))
        self.back.setMaximum(int(day.reach))
        self._show_form(day)
        self.show()

    def _show_form(self, day: DayStatus) -> None:
        settled = self._state.clock - _ECHO_SECONDS
        held = {name for name, at in self._sent.items() if at > settled}
        for name, field in self.fields.items():
            if not (name in held or field.isModified() or field.text() == getattr(day, name)):
                field.setText(getattr(day, name))
        if "empty_room" not in held:
            self.empty_room.setChecked(day.empty_room)

    def _paint(self, colours: tuple[str, str]) -> None:
        self.colours = background, text = colours
        self.setStyleSheet(
            f"RecordBar {{ background: {background}; }} QCheckBox {{ color: {text}; }}"
            f"QToolButton {{ font-weight: bold; padding: 3px 14px; }}"
            f"QSpinBox {{ background: {theme.GRID}; min-width: 100px; }}"
            f"QToolButton:disabled, QSpinBox:disabled {{ color: {theme.FAINT}; }}"
        )
        self.lamp.setStyleSheet(f"color: {text}; font-size: 38px; font-weight: bold;")
        for words in self.name, *self._captions.values():
            words.setStyleSheet(f"color: {text}; font-size: 13px;")

    def _tell(self, name: str, value: str | float) -> None:
        self._sent[name] = self._state.clock
        self._send(name, value)

    def _send_edits(self) -> None:
        for name, field in self.fields.items():
            if field.isModified():
                field.setModified(False)
                self._tell(name, field.text())

    def _order(self, name: str, value: str | float = "") -> None:
        """What was typed without Enter counts too."""
        self._send_edits()
        self._send(name, value)

    def _record(self) -> None:
        self.back.interpretText()
        self._order("record", self.back.value())
        self.back.setValue(0)
