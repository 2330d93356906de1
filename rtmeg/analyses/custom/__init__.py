"""`[[stage]]`: a user's function of each window."""

from typing import TYPE_CHECKING, Any

from rtmeg.analyses.custom.stage import Custom
from rtmeg.analyses.custom.user_code import load_callable
from rtmeg.analyses.declaration import AnalysisSettings
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator
from rtmeg.settings import Code, Name, Names, Seconds
from rtmeg.stream.analysis import Analysis
from rtmeg.stream.topics import Topic

if TYPE_CHECKING:
    from rtmeg.config.model import Config


class StageSettings(AnalysisSettings):
    name: Name
    use: Code
    channels: Names | None = None
    window: Seconds = 1.0
    hop: Seconds = 0.1
    options: dict[str, Any] = {}
    units: dict[str, str] | None = None

    @property
    def stage(self) -> str:
        """The name of its process and of its topic."""
        return f"stage.{self.name}"

    def topics(self) -> tuple[Topic, ...]:
        table = f"stage_{self.name}.tsv"
        return (Topic(self.stage, self.name, table, self.units or {}, occasional=True),)

    def build(self, config: "Config", array: SensorArray, operator: Operator) -> Analysis:
        picks = array.find(self.channels, "[[stage]] channels") if self.channels else array.modelled
        function = load_callable(self.use, array.sfreq, self.options)
        return Custom(array, self.stage, function, picks, self.window, self.hop, operator)
