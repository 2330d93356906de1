"""Which panels there are, and where those of a run go."""

from typing import NamedTuple

from rtmeg.display.panels.base import Panel
from rtmeg.display.panels.connectivity import ConnectivityPanel
from rtmeg.display.panels.dipole import DipolePanel
from rtmeg.display.panels.evoked import EvokedPanel
from rtmeg.display.panels.feedback import FeedbackPanel
from rtmeg.display.panels.field_map import FieldMapPanel
from rtmeg.display.panels.head import HeadPanel
from rtmeg.display.panels.mvar_spectra import MvarSpectraPanel
from rtmeg.display.panels.phase import PhasePanel
from rtmeg.display.panels.results import ResultsPanel
from rtmeg.display.panels.sensors import SensorsPanel
from rtmeg.display.panels.sources import SourcesPanel
from rtmeg.display.panels.spectra import SpectraPanel
from rtmeg.display.panels.stages import StagesPanel
from rtmeg.display.panels.synchrony import SynchronyPanel
from rtmeg.display.panels.traces import TracesPanel
from rtmeg.display.state import Part

Stack = list[type[Panel]]

# Each place is a stack of tabs. Of the panels that a run feeds, the first is in front.
PLACES: dict[str, Stack] = {
    "in the head": [
        SourcesPanel,
        DipolePanel,
        EvokedPanel,
    ],
    "over time": [
        PhasePanel,
        FeedbackPanel,
        SynchronyPanel,
        ResultsPanel,
    ],
    "between signals": [
        MvarSpectraPanel,
        ConnectivityPanel,
    ],
    "checks": [
        SpectraPanel,
        SensorsPanel,
        StagesPanel,
    ],
    "over the head": [
        HeadPanel,
        FieldMapPanel,
    ],
}


class Plan(NamedTuple):
    """The stacks in a column `beside` the traces, and in a row `below` them."""

    beside: list[Stack]
    below: list[Stack]

    @property
    def stacks(self) -> list[Stack]:
        return [[TracesPanel], *self.beside, *self.below]

    @property
    def kinds(self) -> Stack:
        return [kind for stack in self.stacks for kind in stack]


def drawn_topics() -> frozenset[str]:
    """The results that have a panel of their own."""
    return frozenset(topic for stack in PLACES.values() for kind in stack for topic in kind.topics)


def plan(part: Part, rows: int) -> Plan:
    """Only what the run feeds. The traces give up height only when a column of `rows` is full."""
    fed = ([kind for kind in stack if kind.is_fed(part)] for stack in PLACES.values())
    stacks = [stack for stack in fed if stack]
    if len(stacks) == rows + 1:  # one stack is not worth a row
        stacks[-2:] = [stacks[-2] + stacks[-1]]
    return Plan(stacks[:rows], stacks[rows:])
