"""Channels' names within a FIF file. Free of MNE, which a recorder does not load."""

from collections.abc import Iterable
from dataclasses import replace

from rtmeg.sensors.array import SensorArray

_SHORT_NAME = 15  # characters of a channel's name that FIF holds in ASCII


def fif_name(name: str) -> str:
    """A channel's name as FIF can hold it: "ΔB" becomes "&#916;B", as in MNE's other text."""
    plain = name[:_SHORT_NAME].isascii()
    return name if plain else name.encode("ascii", "xmlcharrefreplace").decode()


def with_fif_names(array: SensorArray) -> SensorArray:
    def renamed(names: Iterable[str]) -> tuple[str, ...]:
        return tuple(map(fif_name, names))

    return replace(
        array,
        names=renamed(array.names),
        bads=renamed(array.bads),
        projectors=tuple(replace(p, names=renamed(p.names)) for p in array.projectors),
        removed=tuple(replace(p, names=renamed(p.names)) for p in array.removed),
        annotations=tuple(a._replace(channels=renamed(a.channels)) for a in array.annotations),
    )
