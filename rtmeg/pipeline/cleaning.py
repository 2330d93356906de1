"""Builds the cleaning chain that a config lists."""

from rtmeg.clean.artefacts import Artefacts
from rtmeg.clean.chain import Chain
from rtmeg.clean.filters import Filter
from rtmeg.clean.gradiometry import ReferenceSubtraction
from rtmeg.clean.harmonic import AMM, HFC
from rtmeg.clean.regression import ReferenceRegression
from rtmeg.clean.sss import SSS
from rtmeg.clean.step import Step
from rtmeg.clean.vendor import VendorCompensation
from rtmeg.config.clean import (
    AmmSettings,
    ArtefactsSettings,
    FilterSettings,
    GradiometrySettings,
    HfcSettings,
    StepSettings,
)
from rtmeg.config.model import Config
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.doubts import geometry_doubts
from rtmeg.storage.models import read_calibration, read_cross_talk


def build_chain(config: Config, array: SensorArray) -> Chain:
    chain = Chain(
        array, [_step(settings, config) for settings in config.clean], config.sensors.monitor
    )
    if chain.doubts:
        chain.doubts = geometry_doubts(array, config.head.origin)
    return chain


def _step(settings: StepSettings, config: Config) -> Step:
    keys = settings.model_dump(exclude={"step"})
    if isinstance(settings, FilterSettings):
        return Filter(**keys)
    if isinstance(settings, ArtefactsSettings):
        return Artefacts(**keys)
    if isinstance(settings, HfcSettings | AmmSettings):
        return HFC(**keys) if isinstance(settings, HfcSettings) else AMM(**keys)
    if isinstance(settings, GradiometrySettings):
        if settings.mode == "vendor":
            return VendorCompensation(settings.grade)
        if settings.mode == "subtract":
            return ReferenceSubtraction()
        return ReferenceRegression(settings.window, settings.hop, settings.steady, settings.protect)
    if settings.calibration:
        keys["calibration"] = read_calibration(settings.calibration)
    if settings.cross_talk:
        keys["cross_talk"] = read_cross_talk(settings.cross_talk)
    return SSS(config.head.origin, **keys)
