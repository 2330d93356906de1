import weakref

import numpy as np
import pytest
from PySide6.QtCore import QPoint, Qt
from PySide6.QtWidgets import QTabBar

from rtmeg.display.participant import PAUSED, ParticipantView
from rtmeg.display.remote import Remote
from rtmeg.display.state import RunState
from rtmeg.display.window import Window
from rtmeg.localize.grid import sphere_grid
from tests.display import feed
from tests.display.feed import noise, show
from tests.support.running import Live, rows, write

LEFT = Qt.MouseButton.LeftButton
ARRAY = feed.triaxial(12)
EVERYTHING = feed.STAGES | {"imaging": {}, "evoked": {"start": -0.1}}
EVERYTHING["feedback"] = {"feature": "envelope", "hop": 0.02, "protocol": {"rule": "zscore"}}


def open_tab(qtbot, window, title):
    for bar in window.findChildren(QTabBar):
        for index in range(bar.count()):
            if bar.isVisible() and bar.tabText(index) == title:
                qtbot.mouseClick(bar, LEFT, pos=bar.tabRect(index).center())
    show(window)
    return window.panels[title.lower()]


def feedback(sample, **changes):
    values = {"value": 2e-12, "threshold": 1e-12, "block": "training", "level": 0.8, "reward": 1}
    return feed.message(
        "feedback", sample=sample, **values | {"flags": 0, "withheld": ""} | changes
    )


def test_sensors_show_their_noise_and_clicks_mark_them(window, qtbot):
    data = noise(ARRAY, 3.0)
    data[4] *= 10
    data[6] = 0
    show(window, feed.info(ARRAY), *feed.samples(0, data, bads=["S0 [Y]"]))
    panel = open_tab(qtbot, window, "Sensors")
    assert np.median(panel.floors) == pytest.approx(20 / 500**0.5, rel=0.05)
    assert {i: h for i, h in enumerate(panel.health) if h != "good"} == {
        1: "bad",
        4: "noisy",
        6: "flat",
    }
    qtbot.mouseClick(panel.canvas, LEFT, pos=panel.bar(4).center().toPoint())
    traces = window.panels["traces"]
    qtbot.mouseClick(traces.canvas, LEFT, pos=QPoint(40, 70))
    assert window.sent == [("bad", "S1 [Y]"), ("good", "S0 [Y]")]


def test_keys_send_markers_baselines_seeks_and_speeds(window, qtbot):
    info = feed.info(ARRAY, config={"dipole": {"baseline": [2, 5]}})
    info.header["replay"] = {"duration": 60}
    show(window, info, feed.status(replay={"position": 20.0, "speed": 1.0}))
    qtbot.keyClick(window, "m")
    qtbot.keyClicks(window.focusWidget(), "a b-m")
    qtbot.keyClick(window.focusWidget(), Qt.Key.Key_Return)
    for key in ("b", Qt.Key.Key_Right, "]"):
        qtbot.keyClick(window, key)
    slider = window.console.slider
    qtbot.mouseClick(slider, LEFT, pos=QPoint(2, slider.height() // 2))
    assert window.sent[:4] == [("marker", "a b-m"), ("baseline", 3), ("seek", 25), ("speed", 2)]
    assert window.sent[4][0] == "seek" and window.sent[4][1] < 20
    assert not window.state.paused


def test_pause_freezes_the_view_and_loses_nothing(window, qtbot):
    show(window, feed.info(ARRAY), *feed.samples(0, noise(ARRAY)))
    column = window.panels["traces"].columns[0]
    qtbot.keyClick(window, Qt.Key.Key_Space)
    show(window, feed.status(alarms=["disk"]))
    show(window)
    frozen = column.strip.pixels.copy()
    show(window, *feed.samples(1600, noise(ARRAY)), feed.status(alarms=["disk"]))
    np.testing.assert_array_equal(column.strip.pixels, frozen)
    assert window.header.alarms.isVisible() and window.header.values["time"].text() == "0:03"
    qtbot.mouseClick(window.console.pause, LEFT)
    show(window)
    assert np.isfinite(window.state.part.raw.read(np.arange(36), 0, 3200)).all()
    assert column.strip.pixels.any(axis=0).mean() > 1.9 * frozen.any(axis=0).mean()


def test_an_alarm_flashes_and_a_fault_stays_until_acknowledged(window, qtbot):
    header = window.header
    fault = feed.message(
        "event", sample=1, kind="fault", value="mvar froze", length=0, source="mvar"
    )
    show(
        window,
        feed.info(ARRAY),
        fault,
        feed.status(alarms=["disk"], recording={"seconds_left": 600}),
    )
    before = header.alarms.styleSheet()
    window.state.clock -= 0.5
    show(window, feed.status(alarms=["disk"], recording={"seconds_left": 600}))
    assert header.alarms.styleSheet() != before and "mvar froze" in header.alarms.text()
    assert header.values["disk left"].text() == "10 min"
    assert open_tab(qtbot, window, "Stages").rows == [("dipole", "ready", "2.1 ms", "0", "0")]
    qtbot.keyClick(window, "a")
    assert header.alarms.text() == "⚠ disk" and not header.acknowledge.isVisible()


def test_the_layout_is_remembered_and_can_be_reset(window, qtbot):
    show(window, feed.info(ARRAY))
    window.area.addDockWidget(Qt.DockWidgetArea.TopDockWidgetArea, window.docks["sensors"])
    window.close()
    again = Window(RunState("tcp://127.0.0.1:1"))
    qtbot.addWidget(again)
    with qtbot.waitActive(again):
        again.show()
    show(again, feed.info(ARRAY))
    assert again.area.dockWidgetArea(again.docks["sensors"]) == Qt.DockWidgetArea.TopDockWidgetArea
    qtbot.keyClick(again, "l", Qt.KeyboardModifier.ControlModifier)
    assert again.docks["sensors"] in again.area.tabifiedDockWidgets(again.docks["spectra"])


def test_sources_feedback_evoked_and_connectivity(window, qtbot):
    grid = sphere_grid(0.08, 0.01)
    values = np.exp(-((grid - [0.05, 0, 0.03]) ** 2).sum(axis=1) / 4e-4)
    best = {"rank": 1, "x": 0.05, "y": 0.0, "z": 0.07, "value": 1.0}
    common = {"sample": 1599, "flags": 0}
    show(
        window,
        feed.message(
            "space", np.column_stack([grid + feed.ORIGIN, 0 * grid[:, :2]]), method="lcmv"
        ),
        feed.info(ARRAY, config=EVERYTHING),
        *feed.samples(0, noise(ARRAY)),
        feed.message("sources", values, rows=[best], **common),
        feedback(1500),
        feedback(1599, flags=4, withheld="artefact"),
        feed.message("evoked", noise(ARRAY, 0.5), condition="<b>1", count=7, rejected=2, **common),
        feed.message("connectivity", np.ones((3, 2, 2)), band=[8, 12], names=["a", "b"], **common),
    )
    from_behind = window.panels["sources"].levels[1]
    assert np.unravel_index(np.nanargmax(from_behind), from_behind.shape) == (8 - 3, 8 + 5)
    assert "WITHHELD: artefact" in window.panels["feedback"].course.caption.text()
    assert open_tab(qtbot, window, "Evoked").caption.text() == "7 epochs, 2 rejected"
    # The next run's average may have as many epochs as the last run's.
    again = feed.message(
        "evoked", noise(ARRAY, 0.5), condition="<b>1", count=7, rejected=0, **common
    )
    show(window, again, feed.message("sources", values, rows=[best | {"rhat": np.inf}], **common))
    assert window.panels["evoked"].caption.text() == "7 epochs, 0 rejected"
    assert window.panels["sources"].refresh() is None
    assert "chains disagree" in window.panels["sources"].caption.text()
    assert open_tab(qtbot, window, "Connectivity").caption.text().startswith("8–12 Hz")


def test_the_samples_of_an_earlier_part_are_let_go(window, qtbot):
    show(window, feed.info(ARRAY), *feed.samples(0, noise(ARRAY)))
    earlier = weakref.ref(window.state.part)
    show(window, feed.info(ARRAY, part=2))
    qtbot.waitUntil(lambda: earlier() is None, timeout=60_000)


def test_the_participant_sees_the_level_alone_and_no_old_one(qtbot):
    state = RunState("tcp://127.0.0.1:1")
    view = ParticipantView(state)
    qtbot.addWidget(view)

    def seen(*messages):
        for message in messages:
            state.take(message)
        view.refresh()
        return view.text, view.level, view.grab().toImage()

    assert seen(feed.info(ARRAY, config=EVERYTHING), feedback(1, block="rest"))[:2] == (
        "Rest",
        None,
    )
    real = seen(feedback(2))
    assert real[:2] == ("", 0.8) and real == seen(feedback(3, value=-1, threshold=9))
    assert real[2] != seen(feedback(4, level=0.3))[2]
    state.clock += 1
    assert seen()[:2] == (PAUSED, None)
    assert seen(feedback(5))[1] == 0.8
    withheld = feedback(6, withheld="gap")
    withheld.header["level"] = np.nan
    assert seen(withheld)[:2] == (PAUSED, None)


def test_commands_reach_a_real_pipeline_and_its_log(tmp_path, qtbot):
    config = write(tmp_path / "c.toml", '[source]\ndriver = "simulator"\nsensors = 2')
    with Live(tmp_path, "run", config, "--headless", "--out", tmp_path / "out") as live:
        state = RunState(live.address)
        state.take(live.status())
        remote = Remote(state, None)
        remote("bad", "OPM3")
        remote("seek", 1.0)
        qtbot.waitUntil(lambda: bool(state.faults), timeout=60_000)
        live.stream(100)
        live.interrupt()
    assert "only in a replay" in state.faults[0]
    [event] = [row for row in rows(tmp_path / "out" / "events.tsv") if row["kind"] == "bad"]
    assert (event["value"], event["source"]) == ("OPM3", "operator") and int(event["sample"]) > 0
