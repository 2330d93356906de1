"""Live cleaning, source localisation and neurofeedback for MEG and OPM rigs.

The names exported here are the public API. Each loads on first use, so that a command or a
stage process pays only for what it needs.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "AMM": "clean.harmonic",
    "Artefacts": "clean.artefacts",
    "Block": "stream.block",
    "Chain": "clean.chain",
    "Chunk": "drivers",
    "DeviceError": "errors",
    "DipoleFit": "localize.dipole",
    "Driver": "drivers",
    "DriverSettings": "drivers",
    "Event": "stream.block",
    "Filter": "clean.filters",
    "Flag": "stream.block",
    "HFC": "clean.harmonic",
    "Head": "sensors.head",
    "Imaging": "localize.imaging",
    "InputError": "errors",
    "Mvar": "connectivity.synchrony",
    "ReferenceRegression": "clean.regression",
    "ReferenceSubtraction": "clean.gradiometry",
    "Result": "stream.block",
    "SSS": "clean.sss",
    "SensorArray": "sensors.array",
    "SourceSpace": "localize.space",
    "VendorCompensation": "clean.vendor",
    "array_from_info": "sensors.info",
    "command": "transport.client",
    "estimate_sources": "localize.imaging",
    "fit_mvar": "connectivity.mvar",
    "open_recording": "storage.readers",
    "read_covariance": "storage.models",
    "read_forward": "storage.forward",
    "subscribe": "transport.client",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rtmeg' has no attribute {name!r}")
    return getattr(import_module(f"rtmeg.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
