import numpy as np
from PySide6.QtCore import Qt

from rtmeg.display import theme
from tests.display import feed


def test_the_panel_arms_counts_and_draws_where_pulses_fell(window, qtbot):
    header = feed.info(feed.single(), config={"phase": {"target": 90, "armed": False}}).header
    topics = [
        {"name": name, "stage": "phase", "title": name, "units": {}, "plotted": ["phase"]}
        for name in ("phase", "hit")
    ]
    messages = [feed.message("info", **header | {"topics": topics})]
    messages += [
        feed.message("phase", sample=9, phase=0, strength=2, uncertainty=0.2, armed=1, flags=0)
    ]
    for n, kind in enumerate(["pulse"] * 3 + ["dropped"]):
        messages += [feed.message("event", sample=n, kind=kind, value="", length=0, source="")]
    for phase, flags in (2.1, 0), (2.1, 0), (-1.0, 4):
        hit = {"phase": phase, "error": phase - np.pi / 2, "lead": 0.012, "flags": flags}
        messages += [feed.message("hit", sample=1, **hit)]
    for message in messages:
        window.state.take(message)
    window.refresh()
    panel = window.panels["phase"]
    panel.say(panel.refresh())
    assert panel.state.text() == "ARMED"
    assert panel.tally.text().split("  ·  ") == [
        *("3 pulses", "1 dropped", "error 30°", "bias +30°", "measured lead 0.0120 s")
    ]
    window.state.take(feed.message("hit", sample=2, phase=0.0, error=0.0, lead=np.nan, flags=4))
    panel.refresh()
    assert "lead" not in panel.tally.text()
    for sample, kind, shown in (20, "disarm", "disarmed"), (30, "arm", "ARMED"):  # with no result
        switch = feed.message("event", sample=sample, kind=kind, value="", length=0, source="")
        window.state.take(switch)
        panel.refresh()
        assert panel.state.text() == shown
    picture = panel.canvas.grab().toImage()
    for phase, colour in (2.1, theme.GOOD), (-1.0, theme.PANEL):
        x, y = picture.width() / 2 + 30 * np.cos(phase), picture.height() / 2 - 30 * np.sin(phase)
        assert picture.pixelColor(round(x), round(y)).name() == colour
    for button in panel.arm, panel.disarm:
        qtbot.mouseClick(button, Qt.MouseButton.LeftButton)
    assert window.sent == [("arm", ""), ("disarm", "")]
