import json
import threading
import time
from contextlib import closing
from dataclasses import replace

import mne
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hardware_drivers.simulator import SimulatorDriver
from rtmeg.acquire.rigid_body import WithRigidBody
from rtmeg.errors import InputError
from rtmeg.fif.writer import FifWriter, fif_header
from rtmeg.formats.readers import open_recording
from rtmeg.outputs.lsl import load_pylsl
from rtmeg.sensors.geometry import head_transform
from rtmeg.sensors.info import array_from_file
from rtmeg.stream.block import Flag
from rtmeg.tracking import RigidBodySettings, rigid
from rtmeg.tracking.pos_file import read_pos
from tests.support.poses import moved
from tests.support.running import wait_until, write
from tests.support.tracking import Tracked, quiet_simulation


def test_rotations_agree_with_scipy():
    for turn in [*Rotation.random(20, 0), Rotation.from_rotvec([np.pi, 0, 0])]:
        pose = rigid.from_quaternion(np.roll(turn.as_quat(), 1), np.ones(3))
        np.testing.assert_allclose(pose[:3, :3], turn.as_matrix(), atol=1e-12)
        assert abs(rigid.quaternion_of(pose) @ np.roll(turn.as_quat(), 1)) == pytest.approx(1)
        _, vector = rigid.displacement(pose, np.eye(4), np.zeros(3))
        assert (Rotation.from_rotvec(vector) * turn.inv()).magnitude() < 1e-9


def test_ctf_channels_give_the_poses_that_mne_reads_from_them():
    names = [f"HLC00{coil}{axis}-4302" for coil in "123" for axis in "123"]
    coils = np.array([[0.068, 0.066, -0.25], [-0.052, 0.05, -0.26], [0.05, -0.053, -0.26]])
    later = rigid.moved(moved(np.eye(4), [0.004, 0, -0.003], [0, 0, 3]), coils)
    slipped = later + np.outer([1, 0, 0], [0.008, 0.008, 0])
    samples = np.repeat([c.ravel() for c in (0 * coils, coils, later, slipped)], 100, axis=0).T
    raw = mne.io.RawArray(samples, mne.create_info(names, 100.0, "misc"))
    run = Tracked(array_from_file(raw.info), samples)
    found = mne.chpi.extract_chpi_locs_ctf(raw)["rrs"]
    truth = [head_transform(nasion, left, right) for left, nasion, right in found[1:3]]
    np.testing.assert_allclose([run.poses(t, t + 1)[-1] for t in (1, 2)], truth, atol=1e-7)
    assert (run.column("flags", 0, 1) == Flag.FAILED).all()
    assert (run.column("flags", 3) == Flag.FAILED).all() and len(run.warnings) == 2
    # With no head transform, results stay in the device frame of the first pose.
    applied = np.reshape(run.blocks[-1].operator.pose, (4, 4))
    np.testing.assert_allclose(truth[0] @ applied, truth[1], atol=1e-7)


def test_a_files_poses_hold_from_their_own_samples(data):
    path, array = data / "motion" / "maxfilter_head.pos", quiet_simulation(sfreq=200).array
    rows = mne.chpi.read_head_pos(path)
    np.testing.assert_array_equal(read_pos(path), rows)
    run = Tracked(replace(array, first_sample=1800), np.zeros((len(array), 1400)), file=path)
    shifts, turns, times = mne.chpi.head_pos_to_trans_rot_t(rows)
    for k in 0, 7, 9:
        [block] = [b for b in run.blocks if b.start == round(200 * (times[k] - 9))]
        pose = np.reshape(block.operator.pose, (4, 4))
        np.testing.assert_allclose(pose[:3], np.column_stack([turns[k], shifts[k]]), atol=1e-9)
    assert run.column("flags", 5.7, 5.9).any() and not run.column("flags", 0, 4).any()
    with pytest.raises(InputError, match="before the recording"):
        Tracked(replace(array, first_sample=4000), np.zeros((len(array), 10)), file=path)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Time q1\n", "no head positions"),
        ("1 0 0 0 0 0\n", "6 columns"),
        ("1 0 0 0 0 0 40 1 0 0\n", "in metres"),
        ("2 0 0 0 0 0 0 1 0 0\n1 0 0 0 0 0 0 1 0 0\n", "goes back in line 2"),
    ],
)
def test_a_faulty_file_is_refused(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read_pos(write(tmp_path / "head.pos", text))


def test_the_head_is_compared_with_an_earlier_run(tmp_path):
    write(tmp_path / "head.pos", "0 0 0 0 0 0 -0.02 1 0 0\n")
    simulation = quiet_simulation(coils=[83, 143, 203])
    run = Tracked(simulation.array, simulation.read(900), reference=tmp_path)
    assert run.column("up")[-1] == pytest.approx(-0.02, abs=3e-4)
    assert run.column("distance")[-1] < 3e-4 and tmp_path.name in run.warnings[0]


def test_a_rigid_body_is_recorded_and_gives_the_heads_pose(tmp_path):
    lsl, to_device = load_pylsl(), moved(np.eye(4), [0, 0.2, -1], [90, 0, 0])
    outlet = lsl.StreamOutlet(lsl.StreamInfo(f"band-{tmp_path.name}", "MoCap", 8, 100, "double64"))
    settings = RigidBodySettings(
        name=f"band-{tmp_path.name}",
        to_device=to_device.tolist(),
        unit="mm",
        columns=["frame", "qw", "qx", "qy", "qz", "x", "y", "z"],
    )
    device = SimulatorDriver(SimulatorDriver.Settings(array="squid", sfreq=200))
    first, on_head = device.open().dev_head, moved(np.eye(4), [0, 0.09, 0.05], [10, 20, 30])
    second, state = moved(first, [0.01, 0, 0.005], [3, 0, -4]), {"pose": first}

    def send():
        while (pose := state["pose"]) is not None:
            body = np.linalg.inv(pose @ to_device) @ on_head
            quaternion = np.roll(Rotation.from_matrix(body[:3, :3]).as_quat(), 1)
            outlet.push_sample([0, *quaternion, *1e3 * body[:3, 3]])
            time.sleep(0.01)

    sender = threading.Thread(target=send)
    sender.start()
    try:
        with closing(WithRigidBody(device, settings)) as crashed:
            crashed.open()
        with closing(WithRigidBody(device, settings)) as driver:
            driver.occasion, driver.memory = "restart", json.loads(json.dumps(crashed.memory))
            array = driver.open()
            stages = []
            for pose, reached in (
                (first, lambda body: body[0] > 0),
                (second, lambda body: 0 < body[0] < 0.9999),
                (None, lambda body: not body.any()),
            ):
                state["pose"] = pose
                chunk = wait_until(
                    lambda reached=reached: (
                        (c := driver.read(0.1)) and reached(c.data[-7:, 0]) and c
                    )
                )
                stages.append(np.repeat(chunk.data[:, :1], 200, axis=1))
    finally:
        state["pose"] = None
        sender.join()
    writer = FifWriter(tmp_path / "body_raw.fif", fif_header(array), 1 << 30)
    writer.append(0, np.hstack(stages))
    writer.close()
    assert mne.io.read_info(tmp_path / "body_raw.fif")["nchan"] == len(array)
    recording = open_recording(tmp_path / "body_raw.fif")
    run = Tracked(recording.array, recording.read(0, 600), limit=0.1)
    np.testing.assert_allclose(
        [run.poses(t, t + 1)[-1] for t in (0, 1)], [first, second], atol=1e-6
    )
    assert (run.column("flags", 2) == Flag.FAILED).all() and "no valid pose" in run.warnings[0]
