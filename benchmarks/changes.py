"""What the display filter, a change of feedback's band and a current `evoked-ave.fif` cost."""

import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np

from benchmarks.figures import Figure
from rtmeg import Block, Event, Result, array_from_info
from rtmeg.analyses.evoked.saver import AverageSaver
from rtmeg.analyses.feedback import FeedbackSettings
from rtmeg.config.model import Config
from rtmeg.display.filtering import FilteredHistory, Passband
from rtmeg.display.history import SampleHistory
from rtmeg.sensors.operator import Operator

SECONDS = 20


def _cpu(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def run() -> Iterator[Figure]:
    array = replace(array_from_info(mne.channels.read_meg_canonical_info("neuromag")), sfreq=1000.0)
    samples, core = 1e-13 * np.random.default_rng(0).normal(size=(306, 500)), ("a whole core", 1.0)

    source = SampleHistory(306, 10_500)
    filtered, spent = FilteredHistory(source, np.arange(40), Passband(1.0, 40.0), 1000.0), 0.0
    for frame in range(300):
        source.write(33 * frame, samples[:, :33])
        spent += 2 * _cpu(filtered.update)
    yield Figure("filter on 2 × 40 traces, CPU per second", spent / 10, "s", peer=core, within=0.05)

    settings = FeedbackSettings(channels=[array.names[2]], band=(8, 12))
    feedback = settings.build(Config(feedback=settings), array, Operator.as_recorded(array))
    feedback(samples)
    change = Block(500, samples[:, :1], (Event(500, "band", "9 11", 0, "operator"),))
    pause = _cpu(lambda: feedback.process(change))
    yield Figure("a change of band", pause, "s", peer=("max_age", settings.max_age), within=1)

    with tempfile.TemporaryDirectory() as name:
        saver = AverageSaver(Path(name), array, -0.1)

        def average() -> None:
            for epoch in range(4 * SECONDS):
                values = {"condition": str(epoch % 4), "count": 1 + epoch // 4, "bads": []}
                saver.write(Result("evoked", epoch, values, 0, samples))
                time.sleep(0.25)

        spent = _cpu(average)
        saver.close()
    yield Figure(
        "4 averages kept current, CPU per second", spent / SECONDS, "s", peer=core, within=0.03
    )
