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
    """The stage's name, which its topic and its table carry."""
    use: Code
    """Your function or class, as `"file.py:name"` or `"package.module:name"`."""
    channels: Names | None = None
    """The channels that it is given. Default: all MEG."""
    window: Seconds = 1.0
    """The length of the data in each call. Unit: s."""
    hop: Seconds = 0.1
    """The time between calls. Unit: s."""
    options: dict[str, Any] = {}
    """A table of its keyword arguments."""
    units: dict[str, str] | None = None
    """The SI units of what it returns, such as `{ value = "T" }`. Values are then shown with a
    prefix."""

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
