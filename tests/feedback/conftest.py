import tomllib

import pytest

from rtmeg.config.base import validate
from rtmeg.config.model import Config
from rtmeg.pipeline.analyses import analysis_names, build_analysis
from rtmeg.sensors.operator import Operator


@pytest.fixture
def build(tmp_path):
    """The last analysis that a config's text lists, for an array."""

    def build(text, array):
        config = validate(Config, tomllib.loads(text), tmp_path)
        return build_analysis(
            analysis_names(config)[-1], config, array, Operator.as_recorded(array)
        )

    return build
