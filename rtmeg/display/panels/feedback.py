"""The feature that is fed back, against its threshold, with fields to change that and the band."""

from collections.abc import Callable

import numpy as np
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QHBoxLayout, QLineEdit

from rtmeg.analyses.feedback import unit_of
from rtmeg.analyses.feedback.changes import BAND, THRESHOLD
from rtmeg.display import theme
from rtmeg.display.panels.base import Panel, label
from rtmeg.display.panels.course import Course, course_times
from rtmeg.display.state import Part
from rtmeg.sensors.units import parse_quantity, quantity, readable_unit


class Setting(QLineEdit):
    """Shows what the pipeline uses, except while it is being typed in. Enter asks for a change."""

    def __init__(self, tip: str, change: Callable[[str], None]) -> None:
        super().__init__()
        self._change = change
        self.setToolTip(tip)
        self.setMaximumWidth(120)
        self.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        self.returnPressed.connect(self._enter)

    def follow(self, text: str) -> None:
        if not self.hasFocus() and text != self.text():
            self.setText(text)

    def _enter(self) -> None:
        if self.isModified() and self.text().strip():
            self._change(self.text().strip())
        self.setModified(False)
        self.clearFocus()


class FeedbackPanel(Panel):
    name, title, stage, interval = "feedback", "Feedback", "feedback", 0.15

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        self.course = Course("value", theme.GOOD)
        self.threshold = self.course.plot.plot(pen=theme.pen(theme.RAW))
        self.band_field = Setting(
            "Type two frequencies, then Enter", lambda text: self.send(BAND, text)
        )
        self.threshold_field = Setting(
            'Type a value, or "auto" for the rule\'s, then Enter', self._set_threshold
        )
        self._factor = 1.0  # from SI to the unit that the threshold's field shows
        settings, fields = part.config["feedback"], QHBoxLayout()
        for key, name, colour, field in (
            ("band", BAND, theme.MUTED, self.band_field),
            ("protocol", THRESHOLD, theme.RAW, self.threshold_field),
        ):
            if settings.get(key):
                fields.addWidget(label(name, colour))
                fields.addWidget(field)
        fields.addStretch()
        fields.setSpacing(8)
        self.body.addWidget(self.course.caption)
        self.body.addWidget(self.course.plot, 1)
        self.body.addLayout(fields)

    def refresh(self) -> str | None:
        part, newest = self.part, self.part.latest.get("feedback")
        if newest is None:
            return "Waiting for the first value."
        rows, header = part.feedback.columns(), newest.header
        self.course.unit = unit = unit_of(header)
        times, joined = course_times(rows["sample"], part)
        self.course.show(times, rows["value"], rows["flags"], joined, rows["threshold"][-1])
        known = np.isfinite(rows["threshold"])
        self.threshold.setData(times[known], rows["threshold"][known])
        late = times[-1] < -1 - part.config["feedback"].get("hop", 0)
        withheld = "no value has come" if late else header.get("withheld", "")
        words = [f"{part.config['feedback'].get('feature')} = {quantity(newest['value'], unit)}"]
        words += [header.get("block", ""), "reward" * (header.get("reward") == 1)]
        words += [withheld and f"WITHHELD: {withheld}"]
        self.course.caption.setText("  ·  ".join(filter(None, words)))
        if isinstance(band := header.get(BAND), list):
            self.band_field.follow("{:g}–{:g} Hz".format(*band))
        self._show_threshold(rows["threshold"][-1], rows["value"][-1])
        return None

    def _show_threshold(self, threshold: float, value: float) -> None:
        if not self.threshold_field.hasFocus():
            size = threshold if np.isfinite(threshold) else value
            self._factor = readable_unit(size, self.course.unit)[0] if size > 0 else self._factor
            known = np.isfinite(threshold)
            self.threshold_field.follow(quantity(threshold, self.course.unit) if known else "")

    def _set_threshold(self, text: str) -> None:
        """A bare number is in the unit that was shown."""
        number = parse_quantity(text, "")
        self.send(THRESHOLD, text if number is None else float(f"{number / self._factor:.15g}"))
