import mne
import numpy as np
import pytest

from rtmeg import array_from_info
from rtmeg.physics.sphere import lead_field, pack, point_fields
from rtmeg.sensors.coils import coils_of
from rtmeg.sensors.operator import Operator
from tests.support import scenes

POINTS = np.array([[0.03, 0.02, 0.03], [-0.05, -0.01, 0.01], [0.0, 0.01, 0.0]])


@pytest.mark.parametrize(
    ("make_info", "origin", "tolerance"),
    # MNE integrates SQUID coils over more points than the fit does.
    [(scenes.plain_helmet, scenes.ORIGIN, 1e-5), (scenes.squid_info, scenes.SQUID_ORIGIN, 1e-2)],
)
def test_lead_fields_equal_mnes(make_info, origin, tolerance):
    info = make_info()
    ours, theirs = (
        lead_field(array_from_info(info), origin, origin + POINTS),
        scenes.mne_lead(info, origin + POINTS, origin),
    )
    assert np.linalg.norm(ours - theirs) < tolerance * np.linalg.norm(theirs)


def test_ctf_lead_fields_carry_the_stored_compensation(data):
    info = mne.io.read_info(data / "squid" / "ctf_references_raw.fif")
    array, origin = array_from_info(info), scenes.SQUID_ORIGIN
    source = mne.setup_volume_source_space(pos={"rr": origin + POINTS[:1], "nn": np.eye(3)[:1]})
    forward = mne.make_forward_solution(
        info, None, source, mne.make_sphere_model(origin, None), eeg=False
    )
    lead = lead_field(array, origin, origin + POINTS[0])[:, 0]
    rows, theirs = array.find(forward.ch_names), forward["sol"]["data"]
    assert np.linalg.norm(
        Operator.as_recorded(array).apply(lead)[rows] - theirs
    ) < 1e-3 * np.linalg.norm(theirs)
    assert np.linalg.norm(lead[rows] - theirs) > 1e-2 * np.linalg.norm(theirs)


def test_the_position_gradient_equals_finite_differences():
    array = array_from_info(scenes.plain_helmet())
    points, q = pack(coils_of(array, np.arange(len(array)))), np.array([1.0, -2.0, 0.5])
    out = np.empty((6, len(array)))
    point_fields(points, POINTS[0], q, out)
    steps = 1e-6 * np.eye(3)
    ahead, behind = (
        lead_field(array, np.zeros(3), POINTS[0] + sign * steps) @ q for sign in (1, -1)
    )
    np.testing.assert_allclose(
        out[3:].T, (ahead - behind) / 2e-6, atol=1e-6 * np.abs(out[3:]).max()
    )
