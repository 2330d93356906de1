"""Builds `[dipole]`."""

from rtmeg.config.model import Config
from rtmeg.localize.dipole import DipoleFit
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.head import Head
from rtmeg.sensors.operator import Operator
from rtmeg.storage.models import read_covariance


def build(config: Config, array: SensorArray, operator: Operator) -> DipoleFit:
    settings = config.dipole
    assert settings
    return DipoleFit(
        array,
        Head.fit(array, config.head.origin, config.head.radius),
        noise_cov=read_covariance(settings.noise_cov) if settings.noise_cov else None,
        operator=operator,
        **settings.model_dump(exclude={"noise_cov"}),
    )
