"""The results that have no panel of their own, such as those of a user's stage."""

from rtmeg.display import theme
from rtmeg.display.panels.base import Panel
from rtmeg.display.panels.course import Course, course_times
from rtmeg.display.state import Part
from rtmeg.sensors.units import quantity
from rtmeg.stream.block import flag_words


class ResultsPanel(Panel):
    name, title, interval = "results", "Other results", 0.25

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        self.courses: dict[tuple[str, str], Course] = {}

    @classmethod
    def is_fed(cls, part: Part) -> bool:
        return bool(part.plain.keys() - part.drawn)

    def refresh(self) -> str | None:
        part = self.part
        for name, history in part.courses.items():
            if name in part.drawn:
                continue
            rows, topic = history.columns(), part.plain[name]
            times, joined = course_times(rows["sample"], part)
            for field in history.fields[2:]:
                unit, course = topic.units.get(field, ""), self._course(name, field)
                course.show(times, rows[field], rows["flags"], joined)
                newest, doubt = quantity(rows[field][-1], unit), flag_words(int(rows["flags"][-1]))
                course.caption.setText(f"{topic.title}: {field} = {newest}   {doubt}".strip())
        return None if self.courses else "Waiting for the first result."

    def _course(self, name: str, field: str) -> Course:
        if (name, field) not in self.courses:
            unit = self.part.plain[name].units.get(field, "")
            course = Course(field, theme.GOOD, unit=unit)
            self.body.addWidget(course.caption)
            self.body.addWidget(course.plot, 1)
            self.courses[name, field] = course
        return self.courses[name, field]
