"""Running the head tracker over samples, and measuring its poses."""

import numpy as np

from hardware_drivers.simulator import Simulation
from rtmeg.clean.chain import Chain
from rtmeg.stream.block import Block
from rtmeg.tracking import TrackingSettings
from rtmeg.tracking.pos_file import pose_of


def quiet_simulation(**keys):
    quiet = dict.fromkeys(
        ("mains", "drift", "far", "gain_error", "sensor_drift", "sensor_offset"), 0
    )
    return Simulation(**{"sensors": 32, **quiet, **keys})


def apart(one, other):
    """The distance between the places that two poses give the head's centre."""
    return np.linalg.norm((np.linalg.inv(one) - np.linalg.inv(other)) @ [0, 0, 0.04, 1])


class Tracked:
    """A chain's output for `samples`. Further keys are those of `[tracking]`."""

    def __init__(self, array, samples, steps=(), monitor=False, block=500, **keys):
        self.chain = Chain(array, [TrackingSettings(**keys).build(None), *steps], monitor)
        starts = range(0, samples.shape[1], block)
        fed = (Block(start, samples[:, start : start + block]) for start in starts)
        self.blocks = [piece for given in fed for piece in self.chain.process(given)]
        self.cleaned = np.hstack([piece.data for piece in self.blocks])
        self.events = [event for piece in self.blocks for event in piece.events]
        self.warnings = [event.value for event in self.events if event.kind == "warning"]
        self.rows = [
            {"time": r.sample / array.sfreq, "flags": r.flags, **r.values}
            for r in self.chain.take_results()
        ]

    def column(self, name, start=0, stop=np.inf):
        values = [row[name] for row in self.rows if start <= row["time"] < stop]
        assert values
        return np.array(values)

    def poses(self, start=0, stop=np.inf):
        columns = [
            self.column(name, start, stop) for name in ["time", "q1", "q2", "q3", "x", "y", "z"]
        ]
        return np.array([pose_of(row) for row in np.column_stack(columns)])
