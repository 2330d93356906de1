"""Units as files and people spell them."""

import re

_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_WORDS = {"milli": "m", "micro": "u", "nano": "n", "pico": "p", "femto": "f"}
_LENGTHS = {"m": 1.0, "cm": 1e2, "mm": 1e3}
KIND_OF_UNIT = {"T": "mag", "T/m": "grad"}


def parse_unit(text: str) -> tuple[str, float] | None:
    """The SI unit ("T", "T/m" or "V") and the factor to it; None if the text is none of these."""
    text = re.sub(r"[\s_-]", "", text)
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
