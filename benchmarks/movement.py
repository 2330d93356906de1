"""Movement compensation and the room's patterns: accuracy and speed beside MNE, and the cost live."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np

import rtmeg
from benchmarks.figures import DATA, Figure, seconds
from benchmarks.scene import CONFIG, squid_raw
from rtmeg.clean.movement import CompensatedSSS
from rtmeg.sensors.info import array_from_info
from rtmeg.sensors.pose import as_pose
from rtmeg.tracking import TrackingSettings
from tests.support import head_coils, rooms, scenes
from tests.support.poses import Told, moved, placed, sway
from tests.support.running import Live

ORIGIN = scenes.SQUID_ORIGIN
SOURCE = np.array([0.045, 0.01, 0.075])
ROUNDS, SECONDS, SETTLING = 2, 9, 5


def _error(results: list, source: np.ndarray, start: float, stop: float) -> float:
    """The median distance (mm) of the dipoles between two samples from `source`."""
    found = [r.values for r in results if r.topic == "dipole" and start <= r.sample < stop]
    return 1e3 * float(np.median([np.linalg.norm([f[a] for a in "xyz"] - source) for f in found]))


def _accuracy() -> Iterator[Figure]:
    """A 200 nAm, 20 Hz source and head coils on a real recording, with a 20 mm move halfway."""
    raw = head_coils.person(DATA, 12).del_proj()
    raw.info["bads"] = ["MEG 2443"]
    sfreq, first = raw.info["sfreq"], raw.info["dev_head_t"]["trans"]
    second, half = moved(first, [0.008, -0.012, 0.014], [0, 0, 5]), round(6 * sfreq)
    rows = head_coils.head_pos(raw, {0: first, (half - 1) / sfreq: first, half / sfreq: second})
    meg, wave = raw.copy().pick("meg").info, np.sin(2 * np.pi * 20 * raw.times)
    fields = [scenes.dipole_field(placed(meg, p), SOURCE, 200e-9, ORIGIN) for p in (first, second)]
    data = raw.filter(1.0, None).get_data()
    data[:-1] += np.where(np.arange(len(wave)) < half, *np.array(fields)[:, :, None]) * wave
    array = array_from_info(raw.info)
    head, sounding = rtmeg.Head.fit(array, ORIGIN), data + head_coils.tones(raw, rows)
    for label, step in (("sss", rtmeg.SSS(ORIGIN)), ("compensated", CompensatedSSS(ORIGIN))):
        chain = rtmeg.Chain(array, [TrackingSettings().build(tuple(ORIGIN)), step])
        fit = rtmeg.DipoleFit(
            chain.output, head, 0.5, 0.25, None, None, "gauss_newton", chain.operator, True
        )
        results = [
            r for block in chain.process(rtmeg.Block(0, sounding)) for r in fit.process(block)
        ]
        for when, span in (("before", (half / 2, half)), ("after", (1.25 * half, 2 * half))):
            error = _error(results, SOURCE, *span)
            yield Figure(f"dipole {when} the move, {label}", error, "mm", at_most=2.5)

    unsounding = mne.io.RawArray(data, raw.info, raw.first_samp)
    for regularize, limit in (("in", 5.0), (None, 0.1)):
        theirs = mne.preprocessing.maxwell_filter(
            unsounding,
            ORIGIN,
            head_pos=rows,
            regularize=regularize,
            mc_interp="zero",
            bad_condition="ignore",
        ).get_data("meg")
        step = CompensatedSSS(ORIGIN, regularize=bool(regularize))
        ours = rtmeg.Chain(array, [Told({half: second}, hop=half), step])(data)[:-1]
        ours, theirs = (
            (x / array.nominal_noise[:-1, None])[:, half + 50 :] for x in (ours, theirs)
        )
        difference = 100 * np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
        name = f"difference from maxwell_filter after the move, regularize={regularize}"
        yield Figure(name, difference, "%", at_most=limit)


def _basis() -> Figure:
    """MNE's time is what a hundred more poses add to a call, since it has no public basis by pose."""
    info = scenes.squid_info()
    raw, step = mne.io.RawArray(np.zeros((306, 1010)), info), CompensatedSSS(ORIGIN)
    rtmeg.Chain(array_from_info(info), [Told({}), step])(raw.get_data())
    poses = {k / 100: moved(info["dev_head_t"]["trans"], [k / 10_000, 0, 0]) for k in range(101)}
    rows = head_coils.head_pos(raw, poses)
    ours, one, every = seconds(
        lambda: [step.move(as_pose(pose)) for pose in poses.values()],
        lambda: mne.preprocessing.maxwell_filter(raw, ORIGIN, head_pos=rows[:1]),
        lambda: mne.preprocessing.maxwell_filter(raw, ORIGIN, head_pos=rows),
        repeats=1,
    )
    return Figure("a basis", ours / 101, "s", ("MNE", (every - one) / 100), faster=10)


def _worn() -> Figure:
    """A 30 nAm source in a triaxial helmet with 2 % gain errors, which nods in 2 nT."""
    info, rng, times = scenes.real_helmet(DATA), np.random.default_rng(0), np.arange(26_000) / 1000
    brain = np.outer(scenes.dipole_field(info, scenes.SOURCE, 30e-9), np.sin(126 * times))
    data = (1 + 0.02 * rng.standard_normal((len(brain), 1))) * (sway(info, times, rng) + brain)
    data += scenes.sensor_noise(info, len(times), rng)
    array, errors = array_from_info(scenes.as_raw(info, data[:, :1]).info), []
    for span in ((3.0, 19.0), None):
        chain = rtmeg.Chain(array, [rtmeg.HFC(2, span)])
        head = rtmeg.Head.fit(array, scenes.ORIGIN)
        fit = rtmeg.DipoleFit(array, head, 0.5, 0.5, operator=chain.operator)
        results = [r for block in chain.process(rtmeg.Block(0, data)) for r in fit.process(block)]
        errors.append(_error(results, scenes.SOURCE, 20_000, np.inf))
    return Figure("worn helmet, extended", errors[0], "mm", ("plain HFC", errors[1]), at_most=0.9)


def _live_scene(folder: Path) -> dict[str, tuple[Path, Path]]:
    """The latency benchmark's scene, and the same with coils on a head that never rests."""
    raw = squid_raw(SECONDS)
    raw.save(folder / "still_raw.fif")
    coils = ORIGIN + np.array([[-7, 2, 3], [7, 2, 3], [-3, 8, 3], [3, 8, 3]]) / 100
    first, frequencies = raw.info["dev_head_t"]["trans"], [293.0, 307.0, 314.0, 321.0]
    waves, data = np.sin(2 * np.pi * np.outer(frequencies, raw.times)), raw.get_data()
    for start in range(0, len(raw.times), 20):
        angle = start / 1000
        pose = moved(first, 0.005 * np.array([np.sin(angle), 1 - np.cos(angle), 0]))
        back = np.linalg.inv(pose)
        places, moments = coils @ back[:3, :3].T + back[:3, 3], (coils - ORIGIN) @ back[:3, :3].T
        fields = [
            rooms.magnet(raw.info, *coil) for coil in zip(places, 2e-8 * moments, strict=True)
        ]
        data[:, start : start + 20] += np.transpose(fields) @ waves[:, start : start + 20]
    mne.io.RawArray(data, raw.info).save(folder / "tracked_raw.fif")
    plain = CONFIG.format(window=0.1)
    tracked = plain.replace('"sss"', '"sss"\nmovement = true')
    tracked += f"[tracking]\nfrequencies = {frequencies}\npositions = {coils.tolist()}\n"
    for name, text in (("still", plain), ("tracked", tracked)):
        (folder / f"{name}.toml").write_text(text, encoding="utf-8")
    return {n: (folder / f"{n}_raw.fif", folder / f"{n}.toml") for n in ("still", "tracked")}


def _latency() -> Iterator[Figure]:
    latencies: dict[str, list[float]] = {"still": [], "tracked": []}
    with tempfile.TemporaryDirectory() as name:
        runs = _live_scene(Path(name))
        for number in range(ROUNDS):
            for kind, (recording, config) in runs.items():
                out = Path(name) / f"{kind}{number}"
                with Live(
                    Path(name), "replay", recording, "--config", config, "--headless", "--out", out
                ) as live:
                    dipoles = rtmeg.subscribe("dipole", address=live.address, timeout=120)
                    latencies[kind] += [
                        time.time() - m["arrived"] for m in dipoles if m["time"] > SETTLING
                    ]
                    live.finish()
        poses = mne.chpi.read_head_pos(out / "head.pos")
    yield Figure("poses a second, live", len(poses) / SECONDS, "", at_least=10)
    for label, percentile, within in (("median", 50, 1.25), ("p99", 99, None)):
        still, tracked = (np.percentile(own, percentile) for own in latencies.values())
        peer = ("without tracking", still)
        yield Figure(f"latency with movement, {label}", tracked, "s", peer, within=within)


def run() -> Iterator[Figure]:
    yield from _accuracy()
    yield _worn()
    yield _basis()
    yield from _latency()
