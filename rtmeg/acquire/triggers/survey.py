"""What the trigger lines of a recording hold in its first two minutes."""

from collections import Counter
from dataclasses import dataclass

from rtmeg.acquire.intake import Intake
from rtmeg.config.sensors import SensorSettings
from rtmeg.drivers import Chunk
from rtmeg.formats.recording import Recording
from rtmeg.sensors.array import SensorArray

SECONDS = 120.0
_BLOCK_VALUES = 2_000_000
_FASTEST, _FEWEST = 12.0, 10  # stimuli per second, and how many show a rate


@dataclass(frozen=True)
class LineSurvey:
    """`crowded` lines change too often for stimuli, as noise and screen frames do."""

    name: str
    reading: str
    counts: Counter[str]
    crowded: bool


def survey_lines(
    array: SensorArray, settings: SensorSettings, recording: Recording | None
) -> list[LineSurvey]:
    """With no recording, how each line is read at first."""
    intake = Intake(array, settings)
    found: dict[str, list[tuple[int, str]]] = {line.name: [] for line in intake.decoder.lines}
    if recording and found:
        step, end = _BLOCK_VALUES // len(array), array.samples(SECONDS)
        for first, last in recording.stretches:
            for start in range(first, min(last, end), step):
                data = recording.read(start, min(last, end, start + step))
                for event in intake.take(Chunk(data, start - intake.position)).events:
                    if event.kind == "trigger":
                        found[event.source].append((event.sample, event.value))
    return [
        LineSurvey(
            line.name,
            line.describe(),
            Counter(value for _, value in onsets),
            len(onsets) >= _FEWEST
            and (len(onsets) - 1) * array.sfreq > _FASTEST * (onsets[-1][0] - onsets[0][0]),
        )
        for line, onsets in zip(intake.decoder.lines, found.values(), strict=True)
    ]
