"""A simulated MEG device: seeded, with its truth available. See docs/simulator.md."""

from hardware_drivers.simulator.driver import SimulatorDriver
from hardware_drivers.simulator.simulation import Simulation

__all__ = ["Simulation", "SimulatorDriver"]
