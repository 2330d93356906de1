"""The simulation as a device."""

from hardware_drivers.simulator.settings import SimulatorSettings
from hardware_drivers.simulator.simulation import Simulation
from rtmeg.drivers import Chunk, PacedDriver
from rtmeg.sensors.array import SensorArray


class SimulatorDriver(PacedDriver):
    Settings = SimulatorSettings

    def open(self) -> SensorArray:
        self.simulation = Simulation(**self.settings.model_dump())
        self.sfreq, self.block_seconds = self.settings.sfreq, self.settings.block
        return self.simulation.array

    def generate(self, n_samples: int) -> Chunk:
        return Chunk(self.simulation.read(n_samples))
