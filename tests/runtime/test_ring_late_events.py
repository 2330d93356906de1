import numpy as np

from rtmeg.runtime.ring import Ring
from rtmeg.stream.block import Block, Event


def test_a_late_event_is_fetched_with_the_sample_that_brought_it():
    ring, late = Ring(1, 100), Event(3, "marker", "go")
    ring.write(Block(0, np.zeros((1, 10))))
    ring.write(Block(10, np.zeros((1, 10)), (late,)))
    assert (ring.read(0, 50).stop, ring.read(0, 50).events) == (10, ())
    assert (ring.read(10, 50).stop, ring.read(10, 50).events) == (20, (late,))
