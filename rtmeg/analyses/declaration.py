"""The declaration of an analysis: its section of the config, its builder and its topics."""

from abc import abstractmethod
from typing import TYPE_CHECKING, ClassVar

from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator
from rtmeg.stream.analysis import Analysis
from rtmeg.stream.topics import Publisher
from rtmeg.stream.topics import Saver as Saver

if TYPE_CHECKING:
    from rtmeg.config.model import Config


class AnalysisSettings(Publisher):
    """A field of this kind in `Config` is all that the rest of rtmeg needs to run and show it.

    Every process imports the declarations, so one whose processor needs numba or SciPy imports it
    within `build`, and names it in `loads` so that its stage can load it while the device opens.
    """

    loads: ClassVar[tuple[str, ...]] = ()
    # Whether its stage takes only the time that the others leave.
    patient: ClassVar[bool] = False

    @property
    def stimulates(self) -> bool:
        """Whether its processor gives pulses, which the stage then sends on time."""
        return False

    @abstractmethod
    def build(self, config: "Config", array: SensorArray, operator: Operator) -> Analysis:
        """The processor for a cleaned stream that `array` and `operator` describe."""
