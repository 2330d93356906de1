"""Replaying a run that began in mid-stream, from what its folder keeps in `before/`."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from rtmeg.clean.chain import Chain
from rtmeg.clean.step import Step
from rtmeg.errors import InputError
from rtmeg.folder import before
from rtmeg.folder.before import LeadIn
from rtmeg.jobs.lead_in import lead_in_blocks
from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import CLEANING, Block, Event, Result
from rtmeg.stream.shift import shifted_block, shifted_results
from rtmeg.types import Matrix

_TOLERANCE = 0.01  # of a sensor's nominal noise, as the root mean square over channels
_ADVICE = (
    'This replay\'s cleaned signal is not the live one where events.tsv says "differs": cleaning '
    "had learnt from more than the run's folder keeps, or was restarted. The run's own tables hold "
    "what was found live."
)


class ContinuedChain(Chain):
    """Takes and gives blocks that count from the run's start, but counts as the live chain did.

    Its updates therefore fall on the same samples. `warm_up` comes before the first block.
    """

    def __init__(
        self, array: SensorArray, steps: Iterable[Step], monitor: bool, folder: Path
    ) -> None:
        super().__init__(array, steps, monitor)
        self._folder, self._lead = folder, LeadIn.read(folder)
        self._checks = before.read_checks(folder, len(array))
        self._checked = np.array(sorted(self._checks), dtype=int)
        self._advised = False

    def warm_up(self) -> None:
        with suppress(InputError):
            self.set_bads(self._lead.bads)
        if state := before.read_state(self._folder, CLEANING):
            self.restore(state)
        doubts, self.doubts = self.doubts, []  # they are for the run's own first block
        for block in lead_in_blocks(self._folder, self._lead):
            super().process(block)
        self.catch_up()
        self.doubts = doubts

    def process(self, block: Block) -> list[Block]:
        start = self._lead.start
        if any((event.kind, event.source) == ("seam", "replay") for event in block.events):
            self._checked = self._checked[:0]  # after a seek or a loop, the samples are others
        pieces = [shifted_block(b, -start) for b in super().process(shifted_block(block, start))]
        for piece in pieces:
            first, last = np.searchsorted(self._checked, (piece.start, piece.stop))
            for sample in self._checked[first:last].tolist():
                piece.events += self._compare(sample, piece.data[:, sample - piece.start])
        return pieces

    def take_results(self) -> list[Result]:
        return shifted_results(super().take_results(), -self._lead.start)

    def _compare(self, sample: int, cleaned: Matrix) -> tuple[Event, ...]:
        picks = self.array.modelled
        errors = (cleaned - self._checks[sample])[picks] / self.array.nominal_noise[picks]
        if not len(picks) or (error := np.sqrt(np.mean(errors**2))) <= _TOLERANCE:
            return ()
        words = f"from the live signal by {error:.2g} times a sensor's nominal noise"
        events = [Event(sample, "differs", words, 0, CLEANING)]
        if not self._advised:
            self._advised = True
            events.append(Event(sample, "warning", _ADVICE, 0, CLEANING))
        return tuple(events)
