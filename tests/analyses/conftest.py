import tomllib

import pytest

from rtmeg.config.model import Config
from rtmeg.sensors.operator import Operator
from rtmeg.settings import validate


@pytest.fixture
def build(tmp_path):
    """The last analysis that a config's text lists, for an array."""

    def build(text, array):
        config = validate(Config, tomllib.loads(text), tmp_path)
        *_, last = config.analyses().values()
        return last.build(config, array, Operator.as_recorded(array))

    return build
