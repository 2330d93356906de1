import numpy as np

from rtmeg.acquire.intake import Intake
from rtmeg.drivers import Chunk
from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import Event


def test_an_event_may_name_a_sample_that_has_passed():
    intake = Intake(SensorArray.create(["a"], 100.0))
    intake.take(Chunk(np.zeros((1, 50))))
    intake.take(Chunk(np.zeros((1, 0)), events=(Event(-5, "marker", "alone"),)))
    late = Event(-30, "marker", "late"), Event(-99, "marker", "early"), Event(-3, "seam")
    block = intake.take(Chunk(np.zeros((1, 10)), events=late))
    assert [(event.sample, event.value) for event in block.events] == [
        (0, "early"),
        (20, "late"),
        (45, "alone"),
        (50, ""),
    ]
