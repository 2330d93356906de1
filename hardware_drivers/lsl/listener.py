"""Follows a marker stream on a thread of its own, through all that a stimulus script may do."""

import threading
from collections import deque
from typing import Any, NamedTuple
from xml.etree.ElementTree import ParseError, fromstring

from rtmeg import clock
from rtmeg.formats.lsl_channels import marker_labels
from rtmeg.outputs.lsl import load_pylsl
from rtmeg.stream.block import Event
from rtmeg.stream.marker_names import is_utf8, marker_names

_POLL_SECONDS = 0.05
_ANSWER_SECONDS = 1.0
_PATIENCE_SECONDS = 3.0  # for a stream to be found, and for its clock to answer
_BUFFER = 360  # hundreds of markers, or seconds
_NO_CLOCK = (
    "could not have its clock compared with the rig's, so its markers are placed by when they "
    "arrive. If this lasts, let UDP through the firewalls."
)


class Marker(NamedTuple):
    """`arrived` and `local` are on this computer's LSL clock, and `at_rig` on the rig's.

    The last two are the marker's stamp, or None where a clock does not answer.
    """

    text: str
    duration: float
    source: str
    arrived: float
    local: float | None = None
    at_rig: float | None = None


def holds_samples(stream: Any) -> bool:
    return bool(stream.nominal_srate()) and stream.channel_format() != load_pylsl().cf_string


class MarkerListener:
    """Appends to `heard` the markers of the stream called `name`, and faults about that stream.

    `found` are the streams of this name that are known already. `rig` is the samples' inlet, which
    the driver replaces when it reconnects, and None in between.
    """

    def __init__(self, name: str, found: list[Any], rig: Any, heard: deque[Marker | Event]) -> None:
        self._name, self.rig, self._heard = name, rig, heard
        self._lsl = load_pylsl()
        self._errors = (self._lsl.util.LostError, self._lsl.util.TimeoutError)
        self._gone: set[str] = set()
        self._said: set[str] = set()
        self._missed = False
        self._waiting: deque[tuple[Marker, float]] = deque()  # with its stamp, for the clocks
        self._offsets: list[float | None] = [None, None]  # of the markers' clock, and the rig's
        self._clocked = rig  # whose offset the second is
        self._stop, self.tried = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, args=(found,), daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stop.set()

    def join(self) -> None:
        self._thread.join(3 * _ANSWER_SECONDS)

    def _run(self, found: list[Any]) -> None:
        try:
            self._resolver = self._lsl.ContinuousResolver()
            overdue = clock.monotonic() + _PATIENCE_SECONDS
            while True:
                if found:
                    self._follow(found)
                self.tried.set()
                if not self._missed and clock.monotonic() > overdue:
                    self._missed = True
                    self._fault("is not there. Its markers will be recorded once it starts.")
                if self._stop.wait(_POLL_SECONDS):
                    return
                found = self._present()
        except Exception as error:  # a thread's error would otherwise go unseen
            self._fault(f"can no longer be read, and its markers are lost: {error}")
        finally:
            self._resolver = self.rig = self._clocked = None

    def _present(self) -> list[Any]:
        found = self._resolver.results()
        return [s for s in found if s.name() == self._name and s.uid() not in self._gone]

    def _follow(self, found: list[Any]) -> None:
        stream = max(found, key=lambda s: s.created_at())
        if holds_samples(stream):
            self._gone.add(stream.uid())
            self._fault("holds samples at a regular rate, not markers, and is left out.")
            return
        inlet = self._lsl.StreamInlet(stream, _BUFFER, recover=False)
        try:
            labels = _labels(inlet.info(_ANSWER_SECONDS))
            inlet.open_stream(_ANSWER_SECONDS)
        except self._errors:
            return
        self.tried.set()
        if self._missed:
            self._fault("is there now. Markers that it sent before this moment are missing.")
        if len(found) > 1:
            self._fault(f"exists {len(found)} times. Only the one on {stream.hostname()} is read.")
        self._said, self._offsets[0] = set(), None
        try:
            self._listen(inlet, stream.uid(), labels)
        except self._lsl.util.LostError:
            pass
        finally:
            self._hand_on(everything=True)
        self._gone.add(stream.uid())
        self._missed = True
        if not self._stop.is_set():
            self._fault("has closed. The recording goes on, and so will its markers if it returns.")

    def _listen(self, inlet: Any, uid: str, labels: tuple[str, ...]) -> None:
        look_at = clock.monotonic() + _PATIENCE_SECONDS
        while not self._stop.is_set():
            # One at a time, since a pull that meets the stream's end drops what it has gathered.
            rows, stamps = inlet.pull_chunk(_POLL_SECONDS, 1, as_numpy=True)
            if len(stamps):
                self._take(rows[0], float(stamps[0]), labels)
                if inlet.samples_available():
                    continue
            self._ask_clocks(inlet)
            self._hand_on()
            # A computer that is unplugged or restarted closes no connection.
            if clock.monotonic() > look_at:
                look_at = clock.monotonic() + _ANSWER_SECONDS
                present = [stream.uid() for stream in self._present()]
                if present and uid not in present:
                    return

    def _take(self, row: Any, stamp: float, labels: tuple[str, ...]) -> None:
        arrived = self._lsl.local_clock()
        for text, duration in marker_names(row, labels):
            self._waiting.append((Marker(text, duration, self._name, arrived), stamp))
        if any(isinstance(value, bytes) and not is_utf8(value) for value in row):
            self._fault_once("sends text that is not UTF-8. It is read as Windows-1252.")

    def _ask_clocks(self, inlet: Any) -> None:
        """liblsl measures each offset every 2 s in the background, and this takes the newest."""
        if (rig := self.rig) is not self._clocked:
            self._clocked, self._offsets[1] = rig, None
        for n, source in enumerate((inlet, rig) if rig else (inlet,)):
            try:
                self._offsets[n] = source.time_correction(0.0)
            except self._errors:
                continue

    def _hand_on(self, everything: bool = False) -> None:
        own, rig = self._offsets
        overdue = self._lsl.local_clock() - _PATIENCE_SECONDS
        while self._waiting:
            marker, stamp = self._waiting[0]
            if own is None or (rig is None and self._clocked):
                if not everything and _NO_CLOCK not in self._said and marker.arrived > overdue:
                    return
                self._fault_once(_NO_CLOCK)
            local = None if own is None else stamp + own
            at_rig = None if local is None or rig is None else local - rig
            self._heard.append(marker._replace(local=local, at_rig=at_rig))
            self._waiting.popleft()

    def _fault_once(self, what: str) -> None:
        if what not in self._said:
            self._said.add(what)
            self._fault(what)

    def _fault(self, what: str) -> None:
        text = f'The LSL marker stream "{self._name}" {what}'
        self._heard.append(Event(0, "fault", text, source=self._name))


def _labels(info: Any) -> tuple[str, ...]:
    try:
        return marker_labels(fromstring(info.as_xml()))
    except (ParseError, UnicodeDecodeError):
        return ()
