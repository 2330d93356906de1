"""Heads that move, and a tracker that is told where they are."""

import mne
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


def placed(info, pose):
    """`info` with the head at another pose."""
    info = info.copy()
    info["dev_head_t"] = mne.transforms.Transform("meg", "head", pose)
    return info


def sway(info, times, rng, degrees=3.0):
    """What point sensors read while they nod and shift in 2 nT with a gradient of 2 nT/m."""
    loc = np.array([ch["loc"] for ch in info["chs"]])
    rates, phases = rng.uniform(0.2, 1.8, (2, 6, 4, 1)) * [[[[1]]], [[[4]]]]
    waves = np.sin(2 * np.pi * rates * times + phases).mean(axis=1).T
    turns = Rotation.from_rotvec(2 * degrees * waves[:, :3], degrees=True).as_matrix()
    places = loc[:, :3] @ turns.transpose(0, 2, 1) + 0.02 * waves[:, None, 3:]
    gradient = 2e-9 * np.array([[0.5, 0.4, -0.3], [0.4, 0.3, 0.6], [-0.3, 0.6, -0.8]])
    fields = 2e-9 * np.array([0.5, -0.6, 0.62]) + places @ gradient
    return (fields * (loc[:, 9:] @ turns.transpose(0, 2, 1))).sum(axis=2).T
