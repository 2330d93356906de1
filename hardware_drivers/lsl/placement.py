"""Finds the sample at which each marker belongs."""

from collections import deque

from hardware_drivers.lsl.listener import Marker
from rtmeg.stream.block import Event
from rtmeg.stream.live_stamps import StampLine

# A stamp further from the marker's arrival than this (s) is taken to be on some other clock.
_EARLIEST, _LATEST = -10.0, 2.0


class MarkerPlacer:
    """Listeners append to `heard`, also while there is no connection to the rig."""

    def __init__(self) -> None:
        self.heard: deque[Marker | Event] = deque()
        self._placed: list[Event] = []
        self._doubted: set[str] = set()
        self._begun_at = 0.0

    def begin(self, sfreq: float, stamps: StampLine | None, now: float) -> None:
        """Count from 0 for a new connection. `stamps` is the line of its stamps, if believed."""
        for event in reversed(self._placed):  # these lay beyond the last connection's samples
            time = self.arrivals.time_at(event.sample)
            duration = event.length / self._sfreq
            self.heard.appendleft(Marker(event.value, duration, event.source, time, time))
        self.arrivals: StampLine = StampLine(sfreq)
        self._sfreq: float = sfreq
        self._stamps, self._placed, self._begun_at = stamps, [], now

    def due(self, start: int, stop: int) -> tuple[Event, ...]:
        """The events before index `stop`, counted from `start`. The others wait."""
        while self.heard:
            item = self.heard.popleft()
            if isinstance(item, Marker):
                length = round(item.duration * self._sfreq)
                item = Event(self._index(item, start), "marker", item.text, length, item.source)
            else:
                item = item._replace(sample=start)
            self._placed.append(item)
        if not self._placed:
            return ()
        due = [e._replace(sample=e.sample - start) for e in self._placed if e.sample < stop]
        self._placed = [event for event in self._placed if event.sample >= stop]
        return tuple(due)

    def _index(self, marker: Marker, start: int) -> int:
        arrived = self.arrivals.index_at(marker.arrived)
        # A rig that has come back may have another clock.
        at_rig = marker.at_rig if marker.arrived > self._begun_at else None
        ways = [
            (self._stamps, at_rig, "The rig's stamps and those of"),
            (self.arrivals, marker.local, "The stamps of"),
        ]
        doubt = ""
        for line, stamp, whose in ways:
            if line and stamp is not None:
                index = line.index_at(stamp)
                if _EARLIEST < (index - arrived) / self._sfreq < _LATEST:
                    break
                doubt = whose
        else:
            index = arrived
        if doubt and marker.source not in self._doubted:
            self._doubted.add(marker.source)
            text = (
                f'{doubt} the LSL marker stream "{marker.source}" disagree with when the markers '
                "arrive, so these are placed by arrival, which is less exact. Each sender should "
                "stamp by LSL's local_clock()."
            )
            self._placed.append(Event(start, "warning", text, source=marker.source))
        return round(index)
