"""The ways to a stimulator that `[outputs]` lists: a serial trigger box, LSL markers and OSC."""

from math import inf
from typing import Any

from rtmeg.config.runtime import OutputSettings
from rtmeg.errors import InputError
from rtmeg.outputs.lsl import load_pylsl, values_outlet
from rtmeg.outputs.relay import osc_client, send_osc
from rtmeg.stream.block import Event

# pyserial also times out after a byte has left, if the process was held up for this long.
_WRITE_SECONDS = 2.0


class Stimulators:
    """The trigger box gets `serial_byte` for the first of `labels`, and one more for each next."""

    def __init__(self, settings: OutputSettings, labels: list[str], replay: bool) -> None:
        self._settings, self._labels = settings, labels
        self._osc = osc_client(settings.osc)
        self._outlet = self._port = None
        self.reset_at = inf  # when the box is to be set back to 0
        if "pulses" in settings.lsl:
            self._outlet = values_outlet(f"{settings.name}-pulses", "Markers", ["pulse"], text=True)
            self._clock = load_pylsl().local_clock
        if settings.serial and (settings.serial_in_replay or not replay):
            self._port = _open(settings, len(labels))

    @property
    def blocked(self) -> bool:
        """Whether a byte would wait behind an earlier one. Raises `OSError` if the box has gone."""
        return bool(self._port and (self.reset_at < inf or self._port.out_waiting))

    def send(self, pulse: Event, due: float, now: float) -> None:
        """Times are seconds on any one clock."""
        settings = self._settings
        stamp = self._clock() + due - now if self._outlet else 0.0
        if self._port:
            self._port.write(bytes([settings.serial_byte + self._labels.index(pulse.value)]))
            self.reset_at = now + (settings.serial_reset or inf)
        if self._outlet:
            self._outlet.push_sample([pulse.value], stamp)
        if self._osc:
            send_osc(self._osc, f"/{settings.name}/pulse", [pulse.value, pulse.sample, due - now])

    def reset(self) -> None:
        if self._port and self.reset_at < inf:
            self._port.write(b"\0")
        self.reset_at = inf


def _open(settings: OutputSettings, targets: int) -> Any:
    import serial

    if settings.serial_byte + targets > 256:
        raise InputError(f"[outputs] serial_byte leaves no room for {targets} targets. Lower it.")
    try:
        return serial.Serial(
            settings.serial, settings.serial_baud, write_timeout=_WRITE_SECONDS, exclusive=True
        )
    except (OSError, ValueError) as error:
        raise InputError(
            f"[outputs] serial: cannot open the trigger box at {settings.serial}: {error}."
        ) from None
