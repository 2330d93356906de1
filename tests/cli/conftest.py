import numpy as np
import pytest

from tests.support import scenes


@pytest.fixture(scope="session")
def recording(tmp_path_factory):
    """Five seconds of 192 + 9 channels at 1 kHz, with two triggers."""
    info = scenes.plain_helmet(64)
    samples = scenes.opm_scene(info, 5.0, onset=2.5)[0]
    triggers = np.zeros(samples.shape[1])
    triggers[2500:2520], triggers[4000:4020] = 3, 7
    path = tmp_path_factory.mktemp("recording") / "scene_raw.fif"
    scenes.as_raw(info, samples, triggers).save(path, fmt="double")
    return path
