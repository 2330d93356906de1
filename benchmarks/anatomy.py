"""The dipole fit in a real head's boundary-element model, against MNE's and our own sphere's."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np

from benchmarks.figures import DATA, Figure
from rtmeg.anatomy.surface import moved
from rtmeg.config.model import Config
from rtmeg.sensors.info import array_from_info
from rtmeg.sensors.operator import Operator

PERSON = DATA / "person"
BEM, TRANS = PERSON / "bem-sol.fif", PERSON / "trans.fif"
WHOLE = {"bem": PERSON / "inner_skull.surf", "trans": TRANS, "atlas": PERSON / "aseg.mgz"}
NOISE = 0.02  # of the whitened field's RMS
# What a dipole stage does before it is ready. It prints its CPU time and its memory (Linux).
START = """
import json, sys, time, psutil
from rtmeg.config.model import Config
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator
array, config = SensorArray.from_json(json.load(sys.stdin)), Config.model_validate_json(sys.argv[1])
fit = config.dipole.build(config, array, Operator.as_recorded(array))
print(time.process_time(), psutil.Process().memory_info().rss / 1e6)
"""


def configured(head: dict[str, Path]) -> Config:
    return Config.model_validate({"head": head, "dipole": {}})


def start(head: dict[str, Path], array: str) -> list[float]:
    command = [sys.executable, "-c", START, configured(head).model_dump_json()]
    done = subprocess.run(command, input=array, capture_output=True, text=True, check=True)
    return [float(word) for word in done.stdout.split()]


def positions(fit, fields: np.ndarray) -> tuple[np.ndarray, float]:
    """For each column, and the CPU time of one."""
    white, began = (fit.whitener @ fields).T.copy(), time.process_time()
    found = [fit.fit(column[:, None]) for column in white]
    taken = (time.process_time() - began) / len(white)
    return np.array([[one[axis] for axis in "xyz"] for one in found]), taken


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as cache:
        os.environ["RTMEG_CACHE_DIR"] = cache
        try:
            yield from _figures()
            yield from _drawing()
        finally:
            del os.environ["RTMEG_CACHE_DIR"]


def _drawing() -> Iterator[Figure]:
    """A source that jumps at every refresh, so that all slices are cut anew."""
    os.environ["QT_QPA_PLATFORM"] = "offscreen"
    from PySide6.QtWidgets import QApplication

    from rtmeg.display.anatomy import anatomy_of
    from rtmeg.display.panels.dipole import DipolePanel
    from rtmeg.display.state import RunState
    from tests.display import feed

    _app, costs = QApplication.instance() or QApplication([]), []
    for head in ({"mri": str(PERSON / "brain.mgz"), "trans": str(TRANS)}, {}):
        state = RunState("")
        state.take(feed.info(feed.triaxial(102), config={"head": head, "dipole": {}}))
        if loading := anatomy_of(state.part).loading:
            loading.join()
        panel = DipolePanel(state.part)
        panel.resize(640, 330)
        began = time.process_time()
        for n, (x, y, z) in enumerate(np.random.default_rng(0).uniform(-0.04, 0.04, (100, 3))):
            state.take(feed.dipole(50 * n, x=x, y=y, z=z + 0.06))
            panel.refresh()
            panel.grab()
        costs.append((time.process_time() - began) / 100)
    yield Figure(
        "CPU to draw the dipole on slices", costs[0], "s", ("sphere", costs[1]), at_most=1 / 60
    )


def _figures() -> Iterator[Figure]:
    raw = mne.io.read_raw(PERSON / "audvis_raw.fif", preload=True)
    events, raw.info["bads"] = mne.find_events(raw, "STI 014"), ["MEG 2443"]
    array = array_from_info(raw.pick("meg").info)
    real, sphere = (
        config.dipole.build(config, array, Operator.as_recorded(array))
        for config in map(configured, ({"bem": BEM, "trans": TRANS}, {}))
    )
    person = configured({"bem": BEM, "trans": TRANS}).head.person(array)
    skull, rng = person.conductor.skull, np.random.default_rng(0)
    points = skull.centre + rng.uniform(-0.09, 0.09, (4000, 3))
    points = points[(np.abs(skull.heights(points) + 0.016) < 0.004) & (points[:, 2] > 0.04)]
    places = {"rr": moved(person.to_mri, points), "nn": np.tile([0.0, 0, 1], (len(points), 1))}
    space = mne.setup_volume_source_space(pos=places)
    lead = mne.make_forward_solution(raw.info, TRANS, space, BEM)["sol"]["data"]
    moments = np.cross(points - real.head.origin, rng.normal(size=points.shape))
    fields = np.einsum("cpk,pk->cp", lead.reshape(len(array), -1, 3), moments)
    level = (fields / array.nominal_noise[:, None]).std(axis=0) * array.nominal_noise[:, None]
    fields += NOISE * level * rng.normal(size=fields.shape)
    (ours, fast), (round_, fastest) = positions(real, fields), positions(sphere, fields)
    errors, rough = (1e3 * np.linalg.norm(found - points, axis=1) for found in (ours, round_))
    yield Figure("median error", np.median(errors), "mm", ("sphere", np.median(rough)), at_most=0.7)
    yield Figure("90th percentile", np.percentile(errors, 90), "mm", at_most=1.5)
    yield Figure("CPU for a fit", fast, "s", ("sphere", fastest), within=3)

    epochs = mne.Epochs(raw.filter(2, 25), events, 1, -0.2, 0.2, preload=True)
    average, began = epochs.average().crop(0.075, 0.11).decimate(3), time.process_time()
    theirs = mne.fit_dipole(average, mne.make_ad_hoc_cov(average.info), BEM, TRANS)[0]
    slow = (time.process_time() - began) / len(theirs)
    ours, fast = positions(real, np.tile(average.data, 20))
    apart = 1e3 * np.linalg.norm(ours[: len(theirs)] - theirs.pos, axis=1)[theirs.gof > 50]
    yield Figure("left-ear tones, farthest from MNE's", apart.max(), "mm", at_most=1.5)
    yield Figure("CPU for a fit of these", fast, "s", ("mne.fit_dipole", slow), faster=300)

    described = json.dumps(array.to_json())
    first, cached, plain = (start(head, described) for head in (WHOLE, WHOLE, {}))
    yield Figure("CPU for a first start, 5,120 triangles", first[0], "s", at_most=120)
    yield Figure(
        "CPU for a cached start, beyond the sphere's", cached[0] - plain[0], "s", at_most=2
    )
    yield Figure(
        "memory after a first start, beyond the sphere's", first[1] - plain[1], "MB", at_most=300
    )
    yield Figure("memory after a cached start, likewise", cached[1] - plain[1], "MB", at_most=300)
