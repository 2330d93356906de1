from dataclasses import replace

import mne
import numpy as np
import pytest

from hardware_drivers.simulator import Simulation
from rtmeg.errors import InputError
from rtmeg.sensors.info import info_from_array
from tests.support.scenes import mne_lead
from tests.support.tracking import quiet_simulation

MOVES = [{"start": 0.1, "duration": 0.2, "shift": [0.004, 0, -0.01], "turn": [5, -2, 7]}]


def test_a_moved_head_has_the_field_that_mne_gives_at_its_pose():
    dipoles = [{"position": [0.04, 0.01, 0.03]}]
    simulation = quiet_simulation(
        array="squid", moves=MOVES, dipoles=dipoles, rhythms=0, background=0
    )
    truth = simulation.truth(400, 401)
    info = info_from_array(replace(simulation.array, dev_head=simulation.poses([400])[0]))
    expected = (
        mne_lead(mne.pick_info(info, range(306)), truth.positions[0], simulation.origin)[:, 0]
        @ truth.moments[0, 0]
    )
    assert np.linalg.norm(truth.brain[:, 0] - expected) < 0.01 * np.linalg.norm(expected)


def test_movement_changes_nothing_before_it_and_nothing_with_the_block_size():
    still, moving = (Simulation(sensors=8, moves=moves).read(80) for moves in ([], MOVES))
    np.testing.assert_allclose(moving, still, rtol=0, atol=1e-22)
    keys = {"sensors": 8, "moves": MOVES, "coils": [83, 143], "sway": 2}
    whole, cut = Simulation(**keys), Simulation(**keys)
    pieces = np.hstack([cut.read(n) for n in (7, 130, 1, 262)])
    np.testing.assert_allclose(pieces, whole.read(400), rtol=0, atol=1e-22)


def test_sway_adds_a_nearly_uniform_field_of_the_remnant_times_the_angle():
    swaying, still = (quiet_simulation(sway=sway, sfreq=20) for sway in (3, 0))
    added, axes = (swaying.read(2000) - still.read(2000))[:-1], still.array.loc[:-1, 9:]
    uniform = np.linalg.lstsq(axes, added, rcond=None)[0]
    size = np.sqrt((uniform**2).sum(axis=0).mean())
    assert size == pytest.approx(2e-9 * np.radians(3) * 2**0.5, rel=0.25)
    assert 0.02 < (added - axes @ uniform).std() / added.std() < 0.3


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"moves": [{"start": 1, "shift": [0, 0, 0.03]}]}, "into the helmet"),
        ({"array": "squid", "sway": 1}, "cannot sway"),
        ({"coils": [600]}, "below half"),
    ],
)
def test_impossible_movement_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        Simulation(**keys)
