"""The feature that is fed back, against its threshold."""

import numpy as np

from rtmeg.display import theme
from rtmeg.display.panels.base import Panel
from rtmeg.display.panels.course import Course, course_times
from rtmeg.display.state import Part
from rtmeg.sensors.units import quantity


class FeedbackPanel(Panel):
    name, title, stage, interval = "feedback", "Feedback", "feedback", 0.15

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        self.course = Course("value", theme.GOOD, lambda tick: quantity(tick, ""))
        self.course.plot.getAxis("left").setWidth(60)
        self.threshold = self.course.plot.plot(pen=theme.pen(theme.RAW))
        self.body.addWidget(self.course.caption)
        self.body.addWidget(self.course.plot, 1)

    def refresh(self) -> str | None:
        part, newest = self.part, self.part.latest.get("feedback")
        if newest is None:
            return "Waiting for the first value."
        rows = part.feedback.columns()
        times, joined = course_times(rows["sample"], part)
        self.course.show(times, rows["value"], rows["flags"], joined)
        known = np.isfinite(rows["threshold"])
        self.threshold.setData(times[known], rows["threshold"][known])
        late = times[-1] < -1 - part.config["feedback"].get("hop", 0)
        withheld = "no value has come" if late else newest.header.get("withheld", "")
        words = [f"{part.config['feedback'].get('feature')} = {quantity(newest['value'], '')}"]
        words += [newest.header.get("block", ""), "reward" * (newest.header.get("reward") == 1)]
        words += [withheld and f"WITHHELD: {withheld}"]
        self.course.caption.setText("  ·  ".join(filter(None, words)))
        return None
