"""A buffer, filled as `neuromag2ft` and a stimulus program fill one."""

from hardware_drivers.fieldtrip import neuromag
from hardware_drivers.fieldtrip.buffer import Buffer
from hardware_drivers.tcp import LOOPBACK
from rtmeg.emulators import Emulator
from rtmeg.errors import InputError
from rtmeg.sensors.array import SensorArray
from rtmeg.stream.block import Event
from rtmeg.types import Matrix


class FieldTripEmulator(Emulator):
    simulated = {"array": "squid", "mains": 2e-12, "drift": 3e-12, "far": 2e-12, "gain_error": 0}
    least_samples = 28

    def __init__(self, array: SensorArray, port: int) -> None:
        super().__init__(array, port)
        if array.grade:
            raise InputError(
                f"A MEGIN header cannot say that data are at gradient grade {array.grade}. "
                "Save the recording at grade 0."
            )
        self.buffer = Buffer(port)
        self.begin(array)
        self.source = {"driver": "fieldtrip", "host": LOOPBACK, "port": self.buffer.server.port}

    def begin(self, array: SensorArray) -> None:
        """Start a new measurement, which empties the buffer."""
        self.array, self.chunks = array, neuromag.write_chunks(array)
        dtype = "<f4" if array.bias is None else "<f8"
        self.buffer.put_header(array.names, array.sfreq, dtype, self.chunks)

    @property
    def awaited(self) -> bool:
        return self.buffer.asked

    def mark(self, event: Event) -> None:
        self.buffer.put_event(event.sample, "stimulus", event.value, event.length)

    def send(self, data: Matrix) -> None:
        self.buffer.put_data(data)

    def close(self) -> None:
        self.buffer.close()
