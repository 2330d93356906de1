"""Builds `[dipole]`, or its defaults for the other analyses that fit dipoles."""

from rtmeg.clean import iir
from rtmeg.config.analyses import DipoleSettings
from rtmeg.config.model import Config
from rtmeg.errors import InputError
from rtmeg.localize.dipole import DipoleFit
from rtmeg.localize.prefilter import Prefilter
from rtmeg.localize.scan import DipoleScan
from rtmeg.localize.space import choose_sensors
from rtmeg.pipeline.spaces import build_space, head_of, shared_keys
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator
from rtmeg.types import Json

_SCAN_SPACING = 0.004
_MEMORY_PERIODS = 3  # of the cutoff, in which the high-pass rings down to a thousandth


def build(config: Config, array: SensorArray, operator: Operator) -> DipoleFit | DipoleScan:
    settings, head = config.dipole or DipoleSettings(), head_of(config, array)
    keys: Json = shared_keys(settings) | {"operator": operator}
    electric = any(array.kinds[i] == "eeg" for i in choose_sensors(array, settings.sensors))
    fit: DipoleFit | DipoleScan
    if settings.forward or settings.fixed or electric:
        fit = DipoleScan(array, build_space(config, array, settings, _SCAN_SPACING), **keys)
    else:
        fit = DipoleFit(
            array, head, optimizer=settings.optimizer, learn_noise=settings.learn_noise, **keys
        )
    fit.shrink, fit.assess, fit.pairs = settings.shrink, settings.assess, True
    if settings.highpass:
        fit.filter_with(_highpass(array, settings.highpass))
    return fit


def _highpass(array: SensorArray, cutoff: float) -> Prefilter:
    if cutoff >= array.sfreq / 2:
        raise InputError(
            f"[dipole] highpass of {cutoff:g} Hz must lie below half the sampling rate, "
            f"{array.sfreq / 2:g} Hz."
        )
    running = iir.StreamingFilter(iir.butterworth(4, cutoff, array.sfreq, highpass=True))
    memory = array.samples(max(1.0, _MEMORY_PERIODS / cutoff))
    return Prefilter(running, array.samples(1.0), memory, f"high-pass {cutoff:g} Hz")
