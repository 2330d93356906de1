"""Chooses a pipeline for an array, where the user gave no config."""

from rtmeg.config.analyses import DipoleSettings, MvarSettings
from rtmeg.config.clean import FilterSettings, GradiometrySettings, SssSettings, StepSettings
from rtmeg.config.model import Config
from rtmeg.sensors.array import SensorArray

_MVAR_ORDER = 6


def suggest_config(array: SensorArray, duration: float | None) -> Config:
    """A config that suits the array and a recording of `duration` seconds (None: endless)."""
    sensors = len(array.picks("mag", "grad", located=True, bads=array.bads))
    steps: list[StepSettings] = []
    if len(array.picks("ref_meg", bads=array.bads)) and not array.grade:
        steps.append(GradiometrySettings())
    if sensors >= 120:
        steps.append(SssSettings(window=4.0 if duration is None or duration >= 8 else None))
    mains = [array.line_freq] if array.line_freq and array.line_freq < array.sfreq / 2 else []
    steps.append(FilterSettings(highpass=min(1.0, array.sfreq / 10), notch=mains))
    return Config(
        clean=steps,
        dipole=DipoleSettings() if sensors >= 16 else None,
        mvar=_mvar(array, duration),
    )


def _mvar(array: SensorArray, duration: float | None) -> MvarSettings | None:
    window = max(1.0, 100 / array.sfreq)
    window = window if duration is None else min(window, duration / 2)
    signals = len(array.picks("mag", "grad", bads=array.bads)) or len(
        array.picks("eeg", bads=array.bads)
    )
    components = min(
        12, (signals + 1) // 2, int(window * array.sfreq / (2 * (_MVAR_ORDER + 1))) - 1
    )
    if components < 1:
        return None
    return MvarSettings(components=components, order=_MVAR_ORDER, window=window)
