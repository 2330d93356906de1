import gzip
import struct

import numpy as np
import pytest

from rtmeg import InputError, open_recording

BOUNDARY = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")
VALUES = np.arange(3000.0).reshape(1000, 3)
TIMES = 50 + np.arange(1000) / 100


def chunk(tag, body):
    return struct.pack("<BQH", 8, len(body) + 2, tag) + body


def stream(number, values, stamps, sfreq=0, kind="", labels=(), channel_type="mag"):
    """A stream's header, and its samples in hundreds with a boundary after each."""
    fields = f"<type>{channel_type}</type><unit>pT</unit>"
    channels = "".join(f"<channel><label>{label}</label>{fields}</channel>" for label in labels)
    header = (
        f"<info><name>s{number}</name><type>{kind}</type><nominal_srate>{sfreq}</nominal_srate>"
        f"<channel_count>{len(values[0])}</channel_count><channel_format>double64</channel_format>"
        f"<desc><channels>{channels}</channels></desc></info>"
    )
    key = struct.pack("<I", number)
    content = chunk(2, key + header.encode())
    rows = [b"\x08" + row.tobytes() for row in np.c_[stamps, values].astype("<f8")]
    for part in (rows[first : first + 100] for first in range(0, len(rows), 100)):
        content += chunk(3, key + bytes([1, len(part)]) + b"".join(part)) + chunk(5, BOUNDARY)
    return content


def content(*others, stamps=TIMES, labels="ABC"):
    return b"XDF:" + stream(1, VALUES, stamps, 100, labels=labels) + b"".join(others)


@pytest.fixture
def read(tmp_path):
    def opened(content, name="a.xdf"):
        (tmp_path / name).write_bytes(content)
        return open_recording(tmp_path / name)

    return opened


def said(recording, kind):
    return [(e.sample, e.value, e.length) for e in recording.events if e.kind == kind]


def test_codes_and_annotations_lie_at_their_samples_among_bunched_stamps(read):
    codes = stream(2, [[4], [0.5]], [51.03, 57.0])
    hot = stream(3, [[0, 0.2]], [53.01], labels=["up", "down"], channel_type="annotations")
    gaze = stream(4, [[0.3, 0.7]], [52.0], kind="Gaze")
    recording = read(content(codes, hot, gaze, stamps=np.repeat(TIMES[19::20], 20)))
    assert (recording.n_samples, recording.gaps) == (1000, ())
    assert said(recording, "marker") == [(103, "4", 0), (301, "down", 20), (700, "0.5", 0)]
    assert not said(recording, "warning")
    assert any('left out: "s4"' in note for note in recording.array.notes)


def test_codes_are_markers_even_if_their_stream_states_a_rate(read):
    recording = read(content(stream(2, [[1], [2]], [51.0, 54.0], 100, "Markers")))
    assert said(recording, "marker") == [(100, "1", 0), (400, "2", 0)]


def test_markers_on_another_clock_are_a_warning(read):
    [(_, text, _)] = said(read(content(stream(2, [[1], [2]], [1.7e9, 1.7e9 + 1]))), "warning")
    assert '2 of the 2 markers of "s2"' in text


def test_repeated_labels_are_numbered(read):
    assert read(content(labels=["X", "X-0", "X"])).array.names == ("X-1", "X-0", "X-2")


@pytest.mark.parametrize("tail", [bytes(500), b"\x08\x01", chunk(3, bytes(60))[:40]])
def test_a_damaged_tail_is_named_and_the_rest_is_read(read, tail):
    recording = read(content() + tail)
    np.testing.assert_allclose(recording.read(0, 1000), VALUES.T * 1e-12)
    assert f"{len(tail)} bytes" in said(recording, "warning")[0][1]


def test_damage_in_the_middle_is_a_gap(read):
    damaged = bytearray(content())
    at = damaged.index(b"\x08" + struct.pack("<d", TIMES[300])) - 17
    damaged[at : at + 50] = bytes(50)
    assert read(damaged).gaps == ((300, 400),)


def test_a_packed_file_that_is_cut_short_gives_what_it_holds(read):
    packed = gzip.compress(content())
    assert read(packed[: len(packed) * 3 // 4], "a.xdfz").n_samples >= 600


def test_another_kind_of_file_is_refused(read):
    with pytest.raises(InputError, match="not an XDF file"):
        read(b"time,B1\n")
