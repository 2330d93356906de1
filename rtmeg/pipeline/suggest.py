"""Chooses a pipeline for an array, where the user gave no config."""

from collections.abc import Iterator

import numpy as np

from rtmeg.config.analyses import DipoleSettings, MvarSettings
from rtmeg.config.clean import (
    AmmSettings,
    FilterSettings,
    GradiometrySettings,
    HfcSettings,
    SssSettings,
    StepSettings,
)
from rtmeg.config.model import Config
from rtmeg.errors import InputError
from rtmeg.sensors.array import POINT_MAGNETOMETER, SensorArray
from rtmeg.sensors.head import Head
from rtmeg.types import Indices

_MVAR_ORDER = 6
_DENSE = 120  # channels from which the brain's own field can be modelled
_OPM_COILS = {POINT_MAGNETOMETER, 8001, 8002, 8101, 8201}


def suggest_config(array: SensorArray, duration: float | None) -> Config:
    """A config that suits the array and a recording of `duration` seconds (None: endless)."""
    return Config(
        clean=[step for step, _ in suggest_steps(array, duration)],
        dipole=DipoleSettings() if len(_placed(array)) >= 24 else None,
        mvar=_mvar(array, duration),
    )


def suggest_steps(array: SensorArray, duration: float | None) -> Iterator[tuple[StepSettings, str]]:
    """Cleaning steps, each with the reason for it."""
    sensors, references = _placed(array), len(array.picks("ref_meg", bads=array.bads))
    n, scalar = len(sensors), array.bias is not None
    paired = scalar and n and 2 * len(array.picks("ref_meg", located=True, bads=array.bads)) >= n
    if paired:
        yield GradiometrySettings(mode="subtract"), "each scalar sensor has a reference of its own"
    elif references and not array.grade and array.sfreq > references + 1:
        yield (
            GradiometrySettings(),
            f"there are {references} references, and regression absorbs gain errors",
        )
    long = (duration is None or duration >= 8) and 8 * (array.lowpass or array.sfreq / 2) >= 3 * n
    window = 4.0 if long else None
    opm = {array.coils[i] for i in sensors} <= _OPM_COILS
    single_axis = len(np.unique(array.loc[sensors, :3].round(3), axis=0)) == n
    if n >= _DENSE and not opm:
        yield SssSettings(window=window), f"{n} SQUID channels resolve the multipoles"
    elif n >= _DENSE and not scalar:
        yield (
            AmmSettings(window=window),
            f"{n} OPM channels can model the brain's field, without SSS's noise gain",
        )
    elif n >= 12 and not paired and all(array.kinds[i] == "mag" and opm for i in sensors):
        order = 1 if single_axis or n < 48 else 2
        axes = "one axis" if single_axis else "several axes"
        yield (
            HfcSettings(order=order),
            f"{n} channels with {axes} per sensor can model only the interference",
        )
    mains = [array.line_freq] if array.line_freq and array.line_freq < array.sfreq / 2 else []
    yield (
        FilterSettings(highpass=min(1.0, array.sfreq / 10), notch=mains),
        "offsets would dominate every window",
    )


def _placed(array: SensorArray) -> Indices:
    """Good MEG channels with positions, if they lie around a head."""
    sensors = array.picks("mag", "grad", located=True, bads=array.bads)
    try:
        Head.fit(array)
    except InputError:
        return sensors[:0]
    return sensors


def _mvar(array: SensorArray, duration: float | None) -> MvarSettings | None:
    window = max(1.0, 100 / array.sfreq)
    window = window if duration is None else min(window, duration / 2)
    signals = len(set(array.named(array.modelled)) - set(array.bads))
    components = min(
        12, (signals + 1) // 2, int(window * array.sfreq / (2 * (_MVAR_ORDER + 1))) - 1
    )
    if components < 1:
        return None
    return MvarSettings(components=components, order=_MVAR_ORDER, window=window)
