"""What the builders of all inverses share."""

from rtmeg.config.analyses import InverseSettings
from rtmeg.config.model import Config
from rtmeg.errors import InputError
from rtmeg.localize.space import SourceSpace
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.head import Head
from rtmeg.storage.forward import read_forward
from rtmeg.storage.models import read_covariance
from rtmeg.types import Json


def head_of(config: Config, array: SensorArray) -> Head:
    return Head.fit(array, config.head.origin, config.head.radius)


def shared_keys(settings: InverseSettings) -> Json:
    noise_cov = read_covariance(settings.noise_cov) if settings.noise_cov else None
    return settings.model_dump(include={"window", "hop", "baseline"}) | {"noise_cov": noise_cov}


def build_space(
    config: Config, array: SensorArray, settings: InverseSettings, spacing: float
) -> SourceSpace:
    head = head_of(config, array)
    if settings.forward:
        return read_forward(settings.forward, array, head, settings.sensors, settings.fixed)
    if settings.fixed:
        raise InputError("fixed = true needs a cortical forward solution. Set forward too.")
    return SourceSpace.grid(array, head, spacing, settings.sensors)
