"""Units as files and people spell them."""

import re
from math import floor, inf, isfinite, log10, pi

_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_WORDS = {"milli": "m", "micro": "u", "nano": "n", "pico": "p", "femto": "f"}
_LENGTHS = {"m": 1.0, "cm": 1e2, "mm": 1e3}
_UNIT_OF_KIND = {"mag": "T", "ref_meg": "T", "grad": "T/m"} | dict.fromkeys(
    ("eeg", "eog", "ecg", "emg"), "V"
)
# The elements in which mne-lsl sends a channel's twelve `loc` numbers.
LOC_TAGS = [f"{row}{axis}" for row in ("R0", "Ex", "Ey", "Ez") for axis in "xyz"]
FIFF_KINDS = {
    "mag": 1,
    "grad": 1,
    "eeg": 2,
    "stim": 3,
    "eog": 202,
    "ref_meg": 301,
    "emg": 302,
    "ecg": 402,
}
KIND_OF_UNIT = {"T": "mag", "T/m": "grad"}
# By SI unit: the factor to, and the name of, the unit in which noise is quoted.
_CUSTOMARY = {"T": (1e15, "fT"), "T/m": (1e13, "fT/cm"), "V": (1e6, "µV")}
_GAUSS = re.compile(r"([muµμ])G|(?i:(m|u|milli|micro|)gauss)")
_OTHER_UNITS = re.compile(
    r"[kMmuµμnp]?(A|W|Hz|Pa|bar|g|G|K|Ω|s|m|Oe)|.*[°%℃].*|deg ?[CFK]?|[CF]|hPa|dBm?|ppm|rpm|RH"
    r"|(?i:celsius|fahrenheit|kelvin|degc|degrees?|radians?|percent|(milli)?amp(ere)?s?|[km]?ohms?"
    r"|watts?|torr|counts?|bits?|lsb|adc|arb|a\.u\.|seconds?|samples?|ticks|met(er|re)s?)"
)


def density_unit(unit: str) -> tuple[float, str]:
    """The factor from an amplitude density in `unit`/√Hz to its customary unit, and that unit."""
    factor, name = _CUSTOMARY.get(unit, (1.0, unit or "1"))
    return factor, f"{name}/√Hz"


def parse_unit(text: str) -> tuple[str, float] | None:
    """The SI unit ("T", "T/m" or "V") and the factor to it; None if the text is none of these."""
    text = re.sub(r"[\s_-]", "", text)
    if gauss := _GAUSS.fullmatch(text):  # a bare G may be an acceleration
        prefix = (gauss[1] or gauss[2]).lower()
        return "T", 1e-4 * _PREFIXES[_WORDS.get(prefix, prefix)]
    if text.startswith(("MT", "MV")):  # mega, or milli in capitals
        return None
    text = re.sub("teslas?", "t", re.sub("volts?", "v", text.lower()))
    for word, letter in _WORDS.items():
        text = text.replace(word, letter)
    match = re.fullmatch(r"([muµμnpf]?)(?:(v)|t(?:/(m|cm|mm))?)", text)
    if not match:
        return None
    unit = "V" if match[2] else "T/m" if match[3] else "T"
    return unit, _PREFIXES[match[1]] * _LENGTHS[match[3] or "m"]


def is_other_unit(text: str) -> bool:
    """Whether it is a unit of something that is neither a field nor a voltage, such as °C or mA."""
    return bool(_OTHER_UNITS.fullmatch(text.strip()))


def known_unit(text: str) -> str:
    """A validator for settings."""
    if not parse_unit(text):
        raise ValueError(f'"{text}" is not a unit such as "pT" or "uV"')
    return text


def channel_meaning(
    kind: str, stated: str, default: str | None, trigger: bool = False
) -> tuple[str, str, float]:
    """The kind, SI unit and factor to it, of a channel with this LSL `type` and `unit`.

    A `trigger` line keeps its volts, and no other unit: some senders give all channels the same.
    """
    if trigger:
        meaning = channel_meaning(kind, stated, None)
        return meaning if meaning[1] == "V" else ("stim", "", 1.0)
    kind, stated = kind.strip().lower(), stated.strip()
    if kind in ("stim", "trigger"):
        return "stim", "", 1.0
    if kind in _UNIT_OF_KIND and re.fullmatch(r"-?\d\d?", stated):  # mne-lsl gives a power of ten
        return kind, _UNIT_OF_KIND[kind], float(f"1e{stated}")
    unit, scale = parse_unit(stated or default or "") or ("", 1.0)
    known = unit and _UNIT_OF_KIND.get(kind) == unit
    return kind if known else KIND_OF_UNIT.get(unit, "misc"), unit, scale


MISSING = "–"
_SI_PREFIXES = dict(zip(range(-18, 13, 3), [*"afpnµm", "", *"kMGT"], strict=True))


# By SI unit: the factor to, and the name of, the unit that takes the prefix.
_WRITTEN = {"T/m": (1e-2, "T/cm"), "A·m": (1.0, "Am")}
_PREFIXED = ("T", "T/m", "A·m", "Am", "V", "A", "m", "m/s", "s")
_FIXED = {"m³": (1e9, "mm³"), "rad": (180 / pi, "°")}
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(.*)")


def squared(unit: str) -> str:
    return unit and (f"{unit}²" if unit.isalpha() and not unit.endswith("Am") else f"({unit})²")


def _prefixed(unit: str, power: int) -> tuple[float, str]:
    """The factor to, and the name of, an SI unit or its square with the prefix for 10**`power`."""
    root = unit.strip("()²")
    factor, name = _WRITTEN.get(root, (1.0, root))
    factor, name = factor / 10.0**power, _SI_PREFIXES[power] + name
    return (factor, name) if root == unit else (factor**2, squared(name))


def readable_unit(size: float, unit: str) -> tuple[float, str]:
    """The factor to, and the name of, the unit in which values of about this size are read."""
    if unit.strip("()²") not in _PREFIXED:
        return _FIXED.get(unit, (1.0, unit))
    size = float(f"{abs(size) * _prefixed(unit, 0)[0]:.3g}")
    decades = log10(size) if 0 < size < inf else 0.0
    # A square spans six decades with each prefix: from 0.01 to 10000.
    power = 3 * floor(((decades + 2) / 6 if unit.endswith("²") else decades / 3) + 1e-9)
    return _prefixed(unit, min(max(power, min(_SI_PREFIXES)), 0))


def quantity(value: float | None, unit: str) -> str:
    """Three digits and an SI prefix, as in "250 fT" or "15.4 nAm". Gradients are per centimetre."""
    if value is None or not isfinite(value):
        return MISSING
    factor, name = readable_unit(value, unit)
    return f"{float(f'{factor * value:.3g}'):zg} {name}".rstrip().replace(" °", "°")


def parse_quantity(text: str, unit: str) -> float | None:
    """The SI value of text as `quantity` writes it, or of a bare number; None if it is neither."""

    def plain(name: str) -> str:
        return re.sub(r"[\s()·*^]", "", name).translate(str.maketrans("µμ²", "uu2"))

    match = _QUANTITY.fullmatch(text.strip().replace("−", "-"))
    known = [(1.0, ""), (1.0, unit), readable_unit(1.0, unit)]
    if unit.strip("()²") in _PREFIXED:
        known += [_prefixed(unit, power) for power in _SI_PREFIXES]
    factor = {plain(name): factor for factor, name in known}.get(plain(match[2])) if match else None
    return float(f"{float(match[1]) / factor:.15g}") if match and factor else None
