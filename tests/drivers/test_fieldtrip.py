import io
import runpy
import struct
from contextlib import closing, suppress
from importlib.metadata import distribution

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hardware_drivers.fieldtrip.emulator import FieldTripEmulator
from hardware_drivers.fieldtrip.header import describe
from hardware_drivers.tcp import Server, receive
from rtmeg import DeviceError, InputError, SensorArray, array_from_info, open_recording
from rtmeg.fif import tags as fif_tags
from rtmeg.sensors.operator import Operator
from tests.support import ctf
from tests.support.devices import buffer_header, collect, opened, refusal

# As the reference server answered, for channels A and B holding (0,1), (2,3), (4,5).
HEADER = bytes.fromhex(
    "02000000 03000000 00000000 00007a44 09000000 0c000000 01000000 04000000 41004200"
)
DATA = bytes.fromhex("02000000 02000000 09000000 10000000 00000040 00004040 00008040 0000a040")


def scripted(answers):
    """A server that answers each command with a function of its body; None is an error."""

    def serve(client):
        while True:
            _, command, size = struct.unpack("<HHI", receive(client, 8))
            body = answers[command](bytes(receive(client, size)))
            status = command & 0xFF00 | (5 if body is None else 4)
            client.sendall(struct.pack("<HHI", 1, status, len(body or b"")) + (body or b""))

    return closing(Server(0, serve))


def test_the_reference_servers_bytes_with_an_overwritten_sample_an_event_and_a_restart():
    counts = [(3, 1), (3, 1), (0, 0)]
    event = struct.pack("<IIIIiiiI", 0, 4, 7, 1, 2, 0, 0, 8) + b"stim" + struct.pack("<i", 12)
    answers = {
        0x201: lambda _: HEADER,
        0x202: {struct.pack("<II", 1, 2): DATA}.get,
        0x203: lambda _: event,
        0x402: lambda _: struct.pack("<II", *counts.pop(0)),
    }
    with (
        scripted(answers) as server,
        opened("fieldtrip", port=server.port, unit="pT", backlog=1) as (driver, array),
    ):
        [chunk], data = collect(driver, 2)
        with pytest.raises(DeviceError, match="new measurement"):
            driver.read(0.1)
    assert (array.names, array.sfreq, array.kinds) == (("A", "B"), 1000, ("mag", "mag"))
    np.testing.assert_array_equal(data, np.array([[2, 4], [3, 5]]) * 1e-12)
    assert (chunk.lost, chunk.events) == (1, ((1, "marker", "12", 0, "stim"),))


def test_an_independent_client_reads_the_emulator():
    path = distribution("mne-realtime").locate_file("mne_realtime/externals/FieldTrip.py")
    client = runpy.run_path(str(path))["Client"]()
    samples = np.arange(20.0).reshape(2, 10)
    with closing(FieldTripEmulator(SensorArray.create("AB", 1000), 0)) as emulator:
        emulator.send(samples)
        client.connect("127.0.0.1", emulator.source["port"])
        found = client.getHeader()
        assert (found.labels, found.fSample, found.nSamples) == (["A", "B"], 1000, 10)
        np.testing.assert_array_equal(client.getData([2, 5]), samples[:, 2:6].T)
        assert tuple(client.wait(10, 0, 10)) == (10, 0)
        assert client.getData([5, 10]) is None
        client.disconnect()


def test_a_real_megin_header_in_little_endian_order(data, tmp_path):
    info = mne.io.read_info(data / "squid" / "vectorview-ave.fif.gz")
    mne.io.write_info(tmp_path / "a-info.fif", info)
    big = (tmp_path / "a-info.fif").read_bytes()
    file, little = io.BytesIO(big), b""
    for tag in fif_tags.walk(file):
        if tag.kind in (100, 104, 200, 203):
            content = fif_tags.content(file, tag)
            swapped = np.frombuffer(content[:80], ">i4").astype("<i4").tobytes() + content[80:]
            little += struct.pack("<4i", tag.kind, tag.type, tag.size, 0) + swapped
    names = info.ch_names[::-2]
    array, scales = describe(buffer_header(names, 9, {8: little, 9: big, 10: big, 99: b"?"}), None)
    expected = array_from_info(info)
    picks = expected.find(names)
    assert (array.names, array.kinds, array.coils) == (
        tuple(names),
        expected.kinds[::-2],
        expected.coils[::-2],
    )
    located = array.located
    np.testing.assert_array_equal(located, expected.located[picks])
    np.testing.assert_array_equal(array.head_loc[located], expected.head_loc[picks][located])
    np.testing.assert_array_equal(array.head_shape, expected.head_shape)
    assert (scales == 1).all()


@pytest.fixture
def ctf_info(data):
    raw = mne.io.read_raw_fif(data / "squid" / "ctf_references_raw.fif", preload=True)
    return raw.pick(["mag", "ref_meg"]).info


@pytest.mark.parametrize(("dtype", "gain"), [(7, 1 / (-2e9 * 2**20)), (9, 1.0)])
def test_a_ctf_header_gives_gains_and_geometry_by_name(ctf_info, dtype, gain):
    expected = array_from_info(ctf_info)
    picks = np.r_[expected.of_kind("mag")[::-3], expected.of_kind("ref_meg")]
    names = [name.partition("-")[0] for name in expected.named(picks)]
    array, scales = describe(buffer_header(names, dtype, {7: ctf.res4(ctf_info, 600)}), None)
    assert (array.names, array.coils[0], array.grade, array.dev_head) == (
        tuple(names),
        5001,
        3,
        None,
    )
    uniform = expected.loc[:, 9:]
    np.testing.assert_allclose(
        Operator.as_recorded(array).apply(uniform[picks]),
        Operator.as_recorded(expected).apply(uniform)[picks],
    )
    with pytest.raises(DeviceError, match="Stream the references too"):
        describe(buffer_header(names[:5], dtype, {7: ctf.res4(ctf_info, 600)}), None)
    columns = [0, 1, 2, 9, 10, 11]
    np.testing.assert_allclose(array.loc[:, columns], expected.loc[picks][:, columns], atol=1e-4)
    np.testing.assert_allclose(scales, gain)


def test_a_ctf_data_set_opens_as_a_recording(ctf_info, tmp_path):
    folder, count = tmp_path / "run.ds", len(ctf_info.ch_names)
    folder.mkdir()
    counts = np.arange(count * 50).reshape(count, 50)
    (folder / "run.res4").write_bytes(ctf.res4(ctf_info, 50))
    (folder / "run.meg4").write_bytes(b"MEG41CP\0" + counts.astype(">i4").tobytes())
    np.testing.assert_allclose(open_recording(folder).read(0, 50), counts / (-2e9 * 2**20))


def test_another_protocol_or_an_empty_buffer_is_named():
    with closing(Server(0, lambda client: client.sendall(b"HTTP/1.1 400 Bad"))) as server:
        assert "not answer as a FieldTrip" in refusal("fieldtrip", port=server.port)
    with scripted({0x201: lambda _: None}) as server:
        assert "no header" in refusal("fieldtrip", port=server.port, timeout=0.3)


@given(
    st.sampled_from([1, 3, 7, 8]),
    st.binary(max_size=200),
    st.integers(0, 60),
    st.binary(max_size=4),
)
def test_a_damaged_header_is_read_or_refused_plainly(kind, chunk, at, damage):
    body = buffer_header("AB", 9, {kind: chunk})
    with suppress(InputError):
        array, scales = describe(body[:at] + damage + body[at + len(damage) :], None)
        assert len(array) == len(scales)
