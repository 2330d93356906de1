import struct
import threading
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hardware_drivers.serial.decoding import Sample
from hardware_drivers.serial.emulator import QzfmEmulator, Terminal
from hardware_drivers.serial.generic import FrameDecoder, GenericSettings, TextDecoder
from hardware_drivers.serial.merge import Merger
from hardware_drivers.serial.qtfm import QtfmDecoder, QtfmSettings
from hardware_drivers.serial.qzfm import QzfmDecoder
from rtmeg import DeviceError, InputError, SensorArray
from rtmeg.drivers import make_driver
from tests.support.devices import collect, in_pieces, opened, repeating
from tests.support.running import wait_until

CUTS = st.lists(st.integers(0, 400), max_size=12)
GENERIC = {"port": "x", "sfreq": 100, "channels": ["a", "b"], "unit": "pT"}
DECODERS = {
    "qzfm": QzfmDecoder,
    "qtfm": lambda: QtfmDecoder(QtfmSettings(port="x", vector=True)),
    "text": lambda: TextDecoder(GenericSettings(**GENERIC)),
    "frames": lambda: FrameDecoder(GenericSettings(**GENERIC, sync="AA55", layout="<2h")),
}


def flat(samples):
    return [number for lost, values in samples for number in (lost, *values)]


@given(CUTS)
def test_qzfm_lines(cuts):
    decoder = QzfmDecoder()
    content = b"0953\r\n!8400953\r\n|21\r\n~0733582.50\r\n#hello\r\n!84\0" + b"00953\r\n!84009\r\n"
    content += b"!84!8400953\r\n!8388508\r\n"
    assert flat(in_pieces(decoder.feed, content, cuts)) == pytest.approx(
        [0, 123.45e-12, 0, 123.45e-12, 3, -1e-12], abs=1e-18
    )
    assert decoder.nulling["Bz"][0][1] == pytest.approx(814.5e-12, abs=1e-18)
    assert (decoder.flags, decoder.message) == ({b"2": True}, "hello")


@given(CUTS)
def test_qtfm_gen2_lines(cuts):
    content = b"!52926.706_Y53998.412=@394>86341532s139v107\r\n!52926.707_X-12.500=@396>86341536\n"
    content += b"#note\r\n!52926.708*Z1.000?@402>86341548s000v000\r\n!529\r\n!52926.709_\r\n"
    nan = np.nan
    expected = [0, 52926.706, nan, 53998.412, nan, 0, 52926.707, -12.5, 53998.412, nan]
    expected += [2e9, nan, -12.5, 53998.412, nan, 1e9, 52926.709, -12.5, 53998.412, nan]
    found = flat(in_pieces(DECODERS["qtfm"]().feed, content, cuts))
    np.testing.assert_allclose(1e9 * np.array(found), expected, rtol=1e-13)


def test_qtfm_gen1_lines():
    decoder = QtfmDecoder(QtfmSettings(port="x"))
    content = b"*5\r\n#DT1.25\r\n!300467107\r\n~1\r\n!300467107@0\r\n!3004\r\n"
    content += b"".join(b"!300467107@98^%d\r\n" % n for n in (10, 12, 14, 20))
    samples = decoder.feed(content)
    assert [s.lost for s in samples] == [0, 0, 1, 0, 0, 2]
    assert samples[0].values[0] == pytest.approx(50e-6, abs=1e-13)
    assert np.isnan(samples[1].values[0])
    assert (decoder.generation, decoder.interval) == (1, 1.25)


@given(CUTS)
def test_delimited_lines_never_shift(cuts):
    content = b"5,2\r\n1.5,-2\r\n# note\r\n7\r\n1,2,3\r\n\xff,\xfe\r\n3,4,\r\n"
    found = flat(in_pieces(DECODERS["text"]().feed, content, cuts))
    assert found == pytest.approx([0, 1.5e-12, -2e-12, 3, 3e-12, 4e-12], abs=1e-20)


def test_a_counter_an_offset_and_a_trigger_column():
    keys = {"channels": ["n", "a", "", "t"], "units": {"t": "trigger"}, "counter": "n"}
    keys |= {"counter_step": 1, "counter_wrap": 256, "delimiter": ";", "prefix": "$", "offset": 1}
    decoder = TextDecoder(GenericSettings(**GENERIC | keys))
    found = flat(decoder.feed(b"$254;1,5;ok;0\n$1;3;ok;7\n"))
    assert found == pytest.approx([0, 0.5e-12, 0, 2, 2e-12, 7], abs=1e-20)


@given(CUTS, st.integers(1, 5), st.integers(1, 5))
def test_binary_frames_resynchronise(cuts, joined, cut):
    frames = [b"\xaa\x55" + struct.pack("<2h", n, 0x55AA if n == 2 else -n) for n in range(12)]
    content = b"".join([frames[0][joined:], *frames[1:5], frames[5][:cut], *frames[6:]])
    samples = in_pieces(DECODERS["frames"]().feed, content, cuts)
    kept = [round(1e12 * s.values[0]) for s in samples]
    assert {1, 2, 3, 6, 7, 8, 9, 10} <= set(kept) <= set(range(12)) - {5}
    assert [round(1e12 * s.values[1]) for s in samples] == [0x55AA if n == 2 else -n for n in kept]
    assert [s.lost for s in samples[1:]] == list(np.diff(kept) - 1)


@pytest.mark.parametrize("name", DECODERS)
@given(st.lists(st.sampled_from([*(bytes([c]) for c in b"!#~|@^>_,.\n079\xaa\x55\0"), b"8400953"])))
def test_any_bytes_give_whole_samples_or_none(name, pieces):
    widths = {"qzfm": 1, "qtfm": 4, "text": 2, "frames": 2}
    for lost, values in DECODERS[name]().feed(b"".join(pieces) + b"\n"):
        assert lost >= 0
        assert len(values) == widths[name]


@pytest.mark.parametrize("ppm", [0, 2000, -2000])
def test_ports_that_drift_stay_within_two_samples(ppm):
    """Each port sends the true time of its samples, in bursts that come late at random."""
    merger, rng = Merger(["A", "B"], 1, 200), np.random.default_rng(0)
    rates, sent, chunks = (200, 200 * (1 + ppm / 1e6)), [0, 0], []
    for now in np.arange(0, 60, 0.004):
        for port, rate in enumerate(rates):
            ready = max(sent[port], int((now - rng.exponential(0.01)) * rate))
            merger.add(port, [Sample(0, [n / rate]) for n in range(sent[port], ready)], now)
            sent[port] = ready
        chunks += filter(None, [merger.take(now)])
    first, second = np.hstack([chunk.data for chunk in chunks])
    np.testing.assert_array_equal(first, np.arange(len(first)) / 200)
    assert np.abs(first - second).max() < 2 / 200
    events = [event for chunk in chunks for event in chunk.events]
    assert len(events) == pytest.approx(abs(ppm) * 200 * 60 / 1e6, abs=1)
    if ppm:
        assert float(events[-1].value.split()[2]) == pytest.approx(ppm, rel=0.1)


def test_the_other_ports_go_on_when_one_is_unplugged():
    first, second = Terminal(), Terminal()
    live, writing = [first, second], threading.Lock()

    def send():
        with writing:
            for terminal in live:
                terminal.write(b"!8400953\r\n" * 2)

    def gone():
        chunks.extend(filter(None, [driver.read(0.1)]))
        return any((e.kind, e.source) == ("fault", second.path) for e in chunks[-1].events)

    with (
        closing(first),
        repeating(send),
        opened("qzfm", ports=[first.path, second.path], startup=False, timeout=60) as (driver, _),
    ):
        chunks, before = collect(driver, 10)
        with writing:
            live.remove(second)
        wait_until(gone)
        second.close()
        after = collect(driver, 200)[1]
    assert np.isfinite(before).all()
    assert np.isfinite(after[0]).all()
    assert np.isnan(after[1]).all()


def test_qzfm_start_up_sends_the_sequence_once():
    emulator = QzfmEmulator(SensorArray.create(["a", "b"], 200), 0)
    keys = {"ports": emulator.source["ports"], "settle": 0.05, "axis": "y", "timeout": 60}
    with (
        closing(emulator),
        repeating(lambda: emulator.send(np.full((2, 2), 1e-12))),
        opened("qzfm", **keys) as (driver, array),
    ):
        np.testing.assert_allclose(collect(driver, 5)[1], 1e-12)
        driver.close()
        driver.open()
    assert emulator.heard == [b"8>iDE9@7"] * 2
    assert "Bz 814" in array.notes[0]


def test_qtfm_gen1_is_asked_for_its_rate():
    def device():
        terminal.write(b"#DT0.0390625\r\n" * (b"p" in terminal.read()) + b"!300467107@99\r\n")

    with (
        closing(Terminal()) as terminal,
        repeating(device),
        opened("qtfm", port=terminal.path, timeout=60) as (_, array),
    ):
        assert array.sfreq == 25.6


@pytest.mark.parametrize(
    ("driver", "keys", "content", "cause"),
    [
        ("qzfm", {}, b"", "sends nothing"),
        ("qzfm", {}, b"\xf8\x80\x00x\xfe", r"baud rate \(115200\)"),
        ("serial", GENERIC, b"1,2,3\n", "3 fields where channels lists 2"),
        ("serial", GENERIC | {"unit": "T"}, b"50000,49000\n", "unit is probably wrong"),
        ("qtfm", {}, b"".join(b"!50000.000_>%d\n" % (10 * n) for n in range(9)), "10 ms apart"),
    ],
)
def test_the_likely_cause_is_named(driver, keys, content, cause):
    with closing(Terminal()) as terminal, repeating(lambda: terminal.write(content)):
        keys = keys | {"port": terminal.path, "timeout": 1}
        with pytest.raises(DeviceError, match=cause), opened(driver, **keys):
            pass


def test_a_wrong_port_or_layout_is_refused(tmp_path):
    with pytest.raises(DeviceError, match="Ports seen"), opened("qzfm", port=str(tmp_path / "no")):
        pass
    with pytest.raises(InputError, match="3 values for 2 channels"):
        make_driver("serial", GENERIC | {"sync": "AA", "layout": "<3f"})


def test_an_unplugged_port_is_a_device_error():
    terminal = Terminal()
    with closing(make_driver("qzfm", {"port": terminal.path, "startup": False})) as driver:
        with repeating(lambda: terminal.write(b"!8400953\r\n")):
            driver.open()
        terminal.close()
        with pytest.raises(DeviceError, match="unplugged"):
            collect(driver, 10_000)
