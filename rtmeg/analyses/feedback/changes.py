"""The operator's live changes to feedback, from what was typed to the value of an event."""

import re
from math import isfinite
from typing import TYPE_CHECKING

from rtmeg.analyses.feedback import COUPLINGS, FeedbackSettings, bands
from rtmeg.errors import InputError
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.units import parse_quantity, quantity, squared
from rtmeg.stream.block import Event

if TYPE_CHECKING:
    from rtmeg.config.model import Config

BAND, THRESHOLD = CHANGES = ("band", "threshold")
AUTO = "auto"  # the threshold goes back to the protocol's rule
_NUMBER = r"(\d+\.?\d*|\.\d+)"
_BAND = re.compile(rf"[\[(]?{_NUMBER}(?:\s*(?:,|;|-|–|to)\s*|\s+){_NUMBER}[\])]?\s*(?:hz)?")
_LONGEST_WINDOW = 10.0  # seconds; designing a longer filter would hold the feedback up
# By unit: an example, and what no brain comes near, so that it was meant in fT or nAm.
_USUAL = {"T": 2e-13, "T/m": 5e-12, "A·m": 1.5e-8}
_MOST = dict.fromkeys(_USUAL, 1e-3) | dict.fromkeys(map(squared, _USUAL), 1e-6)
_USUAL |= {squared(unit): usual**2 for unit, usual in _USUAL.items()}


def checked_change(name: str, value: object, config: "Config | None", array: SensorArray) -> str:
    """The event's value, in Hz or SI units, for a change that this run's feedback can make."""
    if config is None or config.feedback is None:
        raise InputError(f"{name} changes the feedback, and this run has no [feedback].")
    if name == THRESHOLD:
        return _checked_threshold(value, config.feedback, array)
    settings, band = config.feedback, parse_band(value)
    if settings.band is None:
        raise InputError(f'The feature "{settings.feature}" has no band.')
    slower = config.mvar.decimate if config.mvar and settings.feature in COUPLINGS else 1
    bands.check_band(band, array.sfreq / slower)
    if settings.feature == "envelope":
        if (seconds := bands.envelope_seconds(band, 0.0)) > _LONGEST_WINDOW:
            raise InputError(
                f"That band needs a window of {seconds:.3g} s, and a live change may take "
                f"{_LONGEST_WINDOW:g} s. Widen it, or set it in the config."
            )
    elif settings.feature not in COUPLINGS:
        bands.check_cycle(band, array.samples(settings.window or bands.WINDOW), array.sfreq)
    return "{:.10g} to {:.10g} Hz".format(*band)


def parse_band(value: object) -> tuple[float, float]:
    """From a pair of numbers, or text such as "8 12", "8-12" or "8 to 12 Hz"."""
    text = " ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    if not (match := _BAND.fullmatch(text.strip().lower())):
        raise InputError(f'A band is two frequencies in Hz, such as "8 12.5", not {value!r}.')
    return float(match[1]), float(match[2])


def parse_threshold(text: str) -> float | None:
    """From an event's value. None is `AUTO`."""
    return None if text == AUTO else float(text)


def readable(event: Event, unit: str) -> str:
    """An event's value for a person, who reads a threshold in the feature's `unit`."""
    number = parse_quantity(event.value, "") if event.kind == THRESHOLD else None
    return event.value if number is None else quantity(number, unit)


def _checked_threshold(value: object, settings: FeedbackSettings, array: SensorArray) -> str:
    if settings.protocol is None:
        raise InputError("This run's feedback has no threshold, since it has no protocol.")
    if str(value).strip().lower() == AUTO:
        return AUTO
    unit = settings.si_unit(array)
    number, most = parse_quantity(str(value), unit), _MOST.get(unit)
    example = quantity(_USUAL.get(unit, 1.5), unit)
    if number is None or not isfinite(number):
        raise InputError(f'A threshold is "{AUTO}" or a value such as "{example}", not {value!r}.')
    if most and not 0 <= number < most:
        raise InputError(
            f"No signal reaches a threshold of {number:g} {unit}. A bare number is in {unit}, so "
            f'give the unit too, as in "{example}".'
        )
    return repr(number)
