import numpy as np
import pytest
from PySide6.QtCore import QPoint, QRect, Qt
from PySide6.QtWidgets import QTabBar
from scipy import signal

from rtmeg import InputError
from rtmeg.display.filtering import FilteredHistory, Passband, parse_passband
from rtmeg.display.history import SampleHistory
from tests.display import feed
from tests.display.feed import noise, show
from tests.display.test_console import ARRAY, EVERYTHING, feedback


def type_into(qtbot, field, text, last=Qt.Key.Key_Return):
    qtbot.mouseClick(field, Qt.MouseButton.LeftButton)
    field.selectAll()
    qtbot.keyClicks(field, text)
    qtbot.keyClick(field, last)


def test_the_display_filter_is_scipys_in_any_pieces_and_begins_again_after_a_gap():
    data = 5e-5 + 1e-12 * np.random.default_rng(0).normal(size=(3, 900))
    data[2, 400:410] = np.nan
    source = SampleHistory(3, 1000)
    filtered = FilteredHistory(source, np.array([2, 0]), Passband(None, 40.0), 500.0)
    for start in range(0, 900, 37):
        source.write(start, data[:, start : start + 37])
        filtered.update()
    sos, found = signal.butter(4, 40, fs=500, output="sos"), filtered.read(np.arange(2), 0, 900)
    for got, given in ((found[1], data[0]), (found[0, 410:], data[2, 410:])):
        wanted = signal.sosfilt(sos, given, zi=signal.sosfilt_zi(sos) * given[0])[0]
        np.testing.assert_allclose(got, wanted, rtol=0, atol=1e-17)
    assert np.isnan(found).sum() == 10
    for wrong in ("40-1", "8-8", "below 250", "above 0", "alpha"):
        with pytest.raises(InputError):
            parse_passband(wrong, 500)


def test_a_typed_filter_changes_the_traces_and_nothing_else(window, qtbot):
    data = noise(ARRAY, 8.0) + 1e-9 * np.sin(np.arange(8000) * 2 * np.pi * 150 / 1000)
    show(window, feed.info(ARRAY), *feed.samples(0, data))
    traces = window.panels["traces"]
    before = traces.columns[0].strip.scale
    type_into(qtbot, traces.filters.lineEdit(), "2 - 20")
    show(window)
    assert traces.filters.currentText() == "2–20 Hz" and not window.sent
    assert traces.columns[0].strip.scale < before / 1000 and not window.state.paused
    type_into(qtbot, traces.filters.lineEdit(), "2-900")
    show(window)
    assert "below 500 Hz" in traces.position.text() and traces.filters.currentText() == "2–20 Hz"
    type_into(qtbot, traces.filters.lineEdit(), "off")
    show(window)
    assert traces.columns[0].strip.scale == before


def test_feedback_is_read_and_changed_in_its_unit(window, qtbot):
    config = {"feedback": EVERYTHING["feedback"] | {"band": [8, 12]}}
    value = feedback(1599, value=1.54e-8, threshold=1.2e-8, units={"value": "A·m"}, band=[8, 12])
    show(window, feed.info(ARRAY, config=config), *feed.samples(0, noise(ARRAY)), value)
    panel = window.panels["feedback"]
    assert panel.course.caption.text().startswith("envelope = 15.4 nAm")
    assert (panel.band_field.text(), panel.threshold_field.text()) == ("8–12 Hz", "12 nAm")
    for text in ("17", "0.02 uAm", "auto"):
        type_into(qtbot, panel.threshold_field, text)
    type_into(qtbot, panel.band_field, "9-13")
    type_into(qtbot, panel.band_field, "1-2", Qt.Key.Key_Escape)
    assert [value for _, value in window.sent] == [1.7e-8, "0.02 uAm", "auto", "9-13"]
    show(window)
    assert panel.band_field.text() == "8–12 Hz"  # until the pipeline says otherwise


def test_everything_fits_a_laptop_and_is_named_once(window, qtbot):
    window.resize(1350, 690)  # less a title bar and a task bar
    warning = {"sample": 5, "kind": "warning", "length": 0, "source": "evoked"}
    show(
        window,
        feed.info(ARRAY, config=EVERYTHING, chain=["a long step " * 30]),
        feed.status(alarms=["The device was lost."]),
        feed.message("event", **warning, value="Mind this. " * 20),
    )
    qtbot.wait(20)
    bars = [bar for bar in window.findChildren(QTabBar) if bar.isVisible()]
    tabs = [bar.tabText(index) for bar in bars for index in range(bar.count())]
    titles = [d.windowTitle() for d in window.docks.values() if d.titleBarWidget() is None]
    assert sorted(tabs + titles) == sorted(panel.title for panel in window.panels.values())
    assert window.size().toTuple() == (1350, 690)
    for widget in (window.console, *window.panels.values()):
        if not widget.visibleRegion().isEmpty():
            assert window.rect().contains(QRect(widget.mapTo(window, QPoint()), widget.size()))
            assert widget.visibleRegion().boundingRect() == widget.rect()
