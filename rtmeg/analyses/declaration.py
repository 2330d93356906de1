"""The declaration of an analysis: its section of the config, its builder and its topics."""

from abc import abstractmethod
from typing import TYPE_CHECKING, ClassVar, Protocol

from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator
from rtmeg.settings import Section
from rtmeg.stream.analysis import Analysis
from rtmeg.stream.block import Result
from rtmeg.stream.topics import Topic

if TYPE_CHECKING:
    from pathlib import Path

    from rtmeg.config.model import Config


class Saver(Protocol):
    """Writes an analysis's results into files other than its tables."""

    def write(self, result: Result) -> None: ...

    def close(self) -> None: ...


class AnalysisSettings(Section):
    """A field of this kind in `Config` is all that the rest of rtmeg needs to run and show it.

    Every process imports the declarations, so one whose processor needs numba or SciPy imports it
    within `build`, and names it in `loads` so that its stage can load it while the device opens.
    """

    loads: ClassVar[tuple[str, ...]] = ()
    # Whether its stage takes only the time that the others leave.
    patient: ClassVar[bool] = False

    @abstractmethod
    def topics(self) -> tuple[Topic, ...]: ...

    @abstractmethod
    def build(self, config: "Config", array: SensorArray, operator: Operator) -> Analysis:
        """The processor for a cleaned stream that `array` and `operator` describe."""

    def saver(self, folder: "Path", array: SensorArray) -> Saver | None:
        return None
