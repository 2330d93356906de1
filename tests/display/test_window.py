import numpy as np
import pytest
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QLabel, QToolButton

from rtmeg.sensors.array import SensorArray
from tests.display import feed
from tests.display.feed import noise, show


def notices(window):
    shown = {name: p for name, p in window.panels.items() if not p.visibleRegion().isEmpty()}
    return {name: p.notice.text() for name, p in shown.items() if p.notice.text()}


def vectorview():
    meg = feed.canonical("neuromag")
    rest = SensorArray.create(["EEG 1", "STI 014"], meg.sfreq, ["eeg", "stim"])
    fields = {k: getattr(meg, k) + getattr(rest, k) for k in ("names", "kinds", "units", "coils")}
    return SensorArray(sfreq=1000.0, loc=np.vstack([meg.loc, rest.loc]), **fields)


@pytest.mark.parametrize(
    "make",
    [feed.scalar, vectorview, lambda: feed.canonical("ctf275"), lambda: feed.triaxial(128, 6000)],
    ids=["scalar", "vectorview", "ctf", "triaxial at 6 kHz"],
)
def test_every_panel_shows_every_array(window, make):
    array = make()
    data = noise(array) + (0 if array.bias is None else 50e-6)
    data[3], data[5, -10] = np.nan, np.inf
    last = data.shape[1] - 1
    results = feed.dipole(last), feed.synchrony(last, -700.0), feed.spectra(last, ["a", "b"])
    show(window, feed.info(array), *feed.samples(0, data), *results, feed.status())
    traces = window.panels["traces"]
    for index, (kind, _) in enumerate(window.state.part.groups):
        traces.kinds.setCurrentIndex(index)
        show(window)
        assert not notices(window)
        assert {array.kinds[i] for i in traces.shown} == {kind}
        level = array.nominal_noise[traces.shown[0]]
        assert all(4 < column.strip.scale / level < 26 for column in traces.columns)
    assert window.size().toTuple() == (1366, 768)


def test_only_what_runs_has_a_panel_until_a_new_part(window):
    array = feed.single()
    show(
        window, feed.info(array, config={"dipole": None}, chain=()), *feed.samples(0, noise(array))
    )
    assert set(window.panels) == {"traces", "spectra", "sensors", "stages"} and not notices(window)
    assert window.docks["traces"].height() == window.area.height()
    array = feed.triaxial(12)
    show(window, feed.info(array, part=2), *feed.samples(0, noise(array)), feed.dipole(1599))
    assert {"dipole", "field_map"} < set(window.panels) and "feedback" not in window.panels
    assert set(notices(window)) == {"synchrony", "mvar_spectra"}


def test_doubtful_fits_look_it(window):
    array = feed.triaxial(12)
    show(window, feed.info(array), *feed.samples(0, noise(array)), feed.dipole(1500))
    panel = window.panels["dipole"]
    assert list(panel.readout.values()) == ["−40, 10, 80", "50 nAm", "95 %", "20 mm³"]
    assert not panel.doubt
    failed = dict.fromkeys(["x", "y", "z", "qx", "qy", "qz", "gof", "volume"]) | {"flags": 8}
    for changes, doubt in (({"gof": 0.2}, "poor fit"), ({"flags": 1}, "gap"), (failed, "failed")):
        show(window, feed.dipole(1550, **changes), feed.synchrony(1550, np.nan, 8))
        assert panel.doubt == doubt and not {"dipole", "synchrony"} & set(notices(window))
    show(window, *feed.samples(5000, noise(array)))
    assert panel.doubt == "no fit for 5 s"


def test_paging_stops_at_the_last_channel(window, qtbot):
    array = feed.triaxial(12)
    show(window, feed.info(array), *feed.samples(0, noise(array)))
    traces = window.panels["traces"]
    down = next(button for button in traces.findChildren(QToolButton) if button.text() == "▼")
    for _ in range(36):
        qtbot.mouseClick(down, Qt.MouseButton.LeftButton)
    show(window)
    assert traces.shown.tolist() == list(range(36 - traces.rows, 36))


def test_status_alarms_silence_and_end(window):
    text, header = "<img src=x><b>loud", window.header
    status = feed.status(alarms=[text], gaps=2, lost=250)
    show(window, feed.info(feed.single(text), source=text, chain=[text]), status)
    shown = [header.values[name].text() for name in ("rate", "latency", "gaps", "shielding")]
    assert shown == ["1000 Hz", "2.1 ms", "2 (250 ms)", "61.2 dB"]
    holders = [label for label in window.findChildren(QLabel) if text in label.text()]
    assert [label.textFormat() for label in holders] == [Qt.TextFormat.PlainText] * 3
    window.state.clock += 4
    show(window)
    assert header.alarms.isVisible() and "for 5 s" in header.alarms.text()
    show(window, feed.status(), feed.message("end"))
    assert "has ended" in header.notice.text() and not header.alarms.isVisible()


def test_a_fault_stays_in_its_panel(window, monkeypatch):
    array = feed.triaxial(12)
    show(window, feed.info(array))
    monkeypatch.setattr(window.panels["dipole"], "refresh", lambda: 1 / 0)
    show(window, *feed.samples(0, noise(array)))
    assert "ZeroDivisionError" in notices(window)["dipole"] and "spectra" not in notices(window)


def test_warnings_stay_until_they_are_dismissed(window):
    event = {"sample": 5, "kind": "warning", "length": 0, "source": "evoked"}
    said = [feed.message("event", **event, value=f"Mind {what}.") for what in "aabcd"]
    show(window, feed.info(feed.single()), *said)
    header = window.header
    assert header.warnings.text() == "Mind a.\nMind b.\nMind c.\nDismiss these to see 1 more."
    assert not header.alarms.isVisible()
    header.dismiss.click()
    assert header.warnings.text() == "Mind d."
    header.dismiss.click()
    assert not header.warnings.isVisible()


def test_both_dipoles_are_shown_while_there_are_two_sources(window):
    array = feed.triaxial(12)
    one = {"y": 0.01, "z": 0.06, "qx": 0.0, "qy": 2e-8, "qz": 0.0}
    pair = feed.message("pair", sample=1500, rows=[one | {"x": -0.05}, one | {"x": 0.05}], flags=0)
    show(
        window, feed.info(array), *feed.samples(0, noise(array)), feed.dipole(1500, flags=64), pair
    )
    panel = window.panels["dipole"]
    assert panel.doubt.startswith("two sources: (") and len(panel.pair) == 2
    show(window, feed.dipole(1550, flags=32))
    assert panel.doubt == "no clear source" and not panel.pair
