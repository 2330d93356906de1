"""Heads that move, and a tracker that is told where they are."""

import numpy as np
from scipy.spatial.transform import Rotation

from rtmeg.clean.tracker import Tracker
from rtmeg.stream.block import Result


def moved(pose, shift, degrees=(0, 0, 0)):
    """The transform from device to head after a turn and a shift in the head frame."""
    change = np.eye(4)
    change[:3, :3] = Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    change[:3, 3] = shift
    return change @ pose


class Told(Tracker):
    """Takes `poses[sample]` from that sample on. The head is moving within the range `quick`."""

    def __init__(self, poses, quick=(), hop=50):
        self.poses, self.quick, self.hop = poses, quick, hop

    def describe(self):
        return "told"

    def advance(self, sample):
        self.pose, self.moving = self.poses.get(sample, self.pose), sample in self.quick
        if sample:
            self.results.append(Result("head", sample - 1))
        return (sample // self.hop + 1) * self.hop
