import numpy as np
import pytest

from rtmeg.clean.chain import Chain
from rtmeg.clean.harmonic import HFC
from rtmeg.sensors.info import array_from_info
from rtmeg.stream.block import Block, Flag
from tests.support.poses import Told, moved
from tests.support.scenes import plain_helmet


class Counting(Told):
    """Removes a ramp, which it can only do if it gets each sample once."""

    seen = 0

    def transform(self, data):
        self.seen += data.shape[1]
        return data - 1e-9 * (np.arange(self.seen - data.shape[1], self.seen) % 7)


@pytest.mark.parametrize("size", [7, 4000])
def test_a_tracker_runs_before_the_monitor_and_its_pose_rides_on_the_blocks(size):
    array, pose = array_from_info(plain_helmet()), moved(np.eye(4), [0.01, 0, 0])
    data = 1e-13 * np.random.default_rng(0).standard_normal((len(array), 4000))
    data[3, 3333:] += 1e-9
    expected = Chain(array, [HFC()], monitor=True)(data)
    data += 1e-9 * (np.arange(4000) % 7)
    chain = Chain(array, [HFC(), Counting({100: pose}, range(50, 100))], monitor=True)
    blocks = [
        b for s in range(0, 4000, size) for b in chain.process(Block(s, data[:, s:][:, :size]))
    ]
    np.testing.assert_allclose(np.hstack([b.data for b in blocks]), expected, atol=1e-20)
    assert chain.operator.bads == (array.names[3],)
    for block in blocks:
        assert block.operator.pose == (tuple(pose.ravel()) if block.start >= 100 else None)
        assert bool(block.flags & Flag.MOVING) == (50 <= block.start < 100)
    assert [result.sample for result in chain.take_results()] == list(range(49, 3999, 50))
