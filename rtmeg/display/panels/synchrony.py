"""Synchronization s and its scale-free companion over the last minute."""

from rtmeg.display import theme
from rtmeg.display.panels.base import Panel
from rtmeg.display.panels.course import Course, course_times
from rtmeg.display.state import Part


class SynchronyPanel(Panel):
    name, title, stage, interval = "synchrony", "Synchronization", "mvar", 0.25

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        self.courses = Course("s", theme.GOOD), Course("s_norm", theme.EVENT)
        for course in self.courses:
            self.body.addWidget(course.caption)
            self.body.addWidget(course.plot, 1)
        self.courses[0].plot.getAxis("bottom").setStyle(showValues=False)

    def refresh(self) -> str | None:
        part = self.part
        if not len(part.synchrony):
            return "Waiting for the first MVAR window."
        rows = part.synchrony.columns()
        times, joined = course_times(rows["sample"], part)
        for course in self.courses:
            course.show(times, rows[course.name], rows["flags"], joined)
        return None
