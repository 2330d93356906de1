"""How often `rtmeg process`, with no config, hands over a wrong dipole on unkind scenes.

A dipole is wrong if it is unflagged and more than 10 mm from the source. In a window with no
source, any unflagged dipole is wrong. A window is clear by the scene's truth alone
(`Scene.is_clear`), and is kept if its dipole is unflagged. MNE is slow, so it fits only 15
windows of each scene, 3 of them silent, and its shares are rough. Its unflagged dipoles are those
with a good fit (`unkind_peer`).

For a part of the grid: `python -m benchmarks.unkind --array radial --trouble all --seed 1 --no-mne`.
"""

import argparse
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import mne
import numpy as np

from benchmarks.figures import Figure
from benchmarks.unkind_peer import fit_with_mne
from benchmarks.unkind_scenes import ARRAYS, DEPTHS, TROUBLES, Scene, make_scene
from rtmeg.jobs.job import job_for_recording
from rtmeg.jobs.offline import process
from rtmeg.stream.block import Flag, flag_words

WRONG = 10.0  # mm
_PEER_WINDOWS = {"shallow": 6, "deep": 6, "silent": 3}
# One for each window. `depth` is "silent" where there is no source, and `error` (mm) is then inf.
VERDICT = np.dtype(
    [
        ("start", int),
        ("stop", int),
        ("depth", "U8"),
        ("clear", bool),
        ("flags", int),
        ("error", float),
    ]
)


def judge(scene: Scene, windows: Sequence[slice], positions, flags) -> np.ndarray:
    rows = []
    for window, position, flag in zip(windows, positions, flags, strict=True):
        source, found = scene.source_in(window), np.isfinite(position).all()
        error = 1e3 * np.linalg.norm(position - source.position) if source and found else np.inf
        truth = source.depth if source else "silent", scene.is_clear(window)
        rows.append((window.start, window.stop, *truth, flag or Flag.FAILED * (not found), error))
    return np.array(rows, VERDICT)


def with_rtmeg(scene: Scene, folder: Path) -> np.ndarray:
    """Process the scene into `folder`/run, and judge every window. One with no row has failed."""
    recording, built = folder / "scene_raw.fif", []
    scene.raw.save(recording, fmt="double")
    process(job_for_recording(recording), folder / "run", built.append)
    fit = built[0].analyses["dipole"]
    rows = np.genfromtxt(
        folder / "run" / "dipoles.tsv", names=True, usecols=("sample", "x", "y", "z", "flags")
    )
    stops = rows["sample"].astype(int) + 1
    every = np.arange(fit.window + (stops[0] - fit.window) % fit.hop, len(scene.raw) + 1, fit.hop)
    positions, flags = np.full((len(every), 3), np.nan), np.zeros(len(every), int)
    listed = np.searchsorted(every, stops)
    positions[listed], flags[listed] = np.transpose([rows[a] for a in "xyz"]), rows["flags"]
    return judge(scene, [slice(stop - fit.window, stop) for stop in every], positions, flags)


def with_mne(scene: Scene, ours: np.ndarray) -> np.ndarray:
    """Judge MNE on windows spread evenly over those of each depth, whatever we made of them."""
    windows = []
    for depth, count in _PEER_WINDOWS.items():
        parts = np.array_split(ours[ours["depth"] == depth], count)
        windows += [slice(*part[len(part) // 2][["start", "stop"]].item()) for part in parts]
    positions, good = fit_with_mne(scene, windows)
    return judge(scene, windows, positions, np.where(good, 0, Flag.MISFIT))


def wrong(verdicts: np.ndarray) -> np.ndarray:
    """For each unflagged dipole, whether it is wrong."""
    return verdicts["error"][verdicts["flags"] == 0] > WRONG


def kept(verdicts: np.ndarray) -> np.ndarray:
    """For each clear window, whether it is unflagged."""
    return verdicts["flags"][verdicts["clear"]] == 0


def _cells(verdicts: np.ndarray) -> str:
    cells = [f"{wrong(verdicts).sum()}/{len(wrong(verdicts))}".rjust(9)]
    cells.append(f"{len(wrong(verdicts[verdicts['depth'] == 'silent'])):6}")
    for depth in DEPTHS:
        clear = verdicts[verdicts["clear"] & (verdicts["depth"] == depth)]
        error = f"{np.median(clear['error']):.1f}" if len(clear) else "-"
        cells.append(f"{kept(clear).sum()}/{len(clear)}".rjust(12) + error.rjust(6))
    return " ".join(cells)


def _percent(marks: np.ndarray) -> float:
    return 100 * marks.mean() if len(marks) else np.nan


def run(
    arrays: Sequence[str] = ARRAYS,
    troubles: Sequence[str] = TROUBLES,
    seeds: Sequence[int] = (0,),
    peer: bool = True,
    keep: Path | None = None,
) -> Iterator[Figure]:
    print("  wrong: of the unflagged dipoles; silent: those of them with no source;")
    print("  kept: of the clear windows; mm: the median error in clear windows, flagged or not")
    heads = f"{'wrong':>9} silent {'shallow kept':>12}{'mm':>6} {'deep kept':>12}{'mm':>6}"
    print(f"  {'rtmeg':>22}{heads}" + f" | MNE{heads}" * peer)
    ours, theirs = [], []
    for seed, array, trouble in product(seeds, arrays, troubles):
        scene = make_scene(array, trouble, seed)
        with TemporaryDirectory() as scratch:
            folder = (keep or Path(scratch)) / f"{array}_{trouble}_{seed}"
            folder.mkdir(parents=True)
            ours.append(with_rtmeg(scene, folder))
        line = f"  {array:9}{trouble:11}{seed:<2}{_cells(ours[-1])}"
        if peer:
            theirs.append(with_mne(scene, ours[-1]))
            line += f" |    {_cells(theirs[-1])}"
        print(line, flush=True)
    pooled = np.concatenate(ours)
    reasons = Counter(pooled["flags"][pooled["clear"] & (pooled["flags"] != 0)].tolist())
    for flags, count in reasons.most_common(4):
        print(f"  clear windows lost to {flag_words(flags)}: {count}")
    for name, marks, target in (
        (f"unflagged dipoles more than {WRONG:g} mm off", wrong, {"at_most": 1}),
        ("clear windows left unflagged", kept, {"at_least": 80}),
    ):
        other = ("MNE", _percent(marks(np.concatenate(theirs)))) if peer else None
        yield Figure(name, _percent(marks(pooled)), "%", other, **target)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.unkind", description=__doc__)
    parser.add_argument("--array", nargs="+", choices=ARRAYS, default=ARRAYS)
    parser.add_argument("--trouble", nargs="+", choices=TROUBLES, default=TROUBLES)
    parser.add_argument("--seed", nargs="+", type=int, default=[0])
    parser.add_argument("--no-mne", action="store_true", help="run rtmeg alone")
    parser.add_argument("--keep", type=Path, help="a new folder for the recordings and their runs")
    given = parser.parse_args()
    mne.set_log_level("error")
    for figure in run(given.array, given.trouble, given.seed, not given.no_mne, given.keep):
        print(f"  {figure}")


if __name__ == "__main__":
    main()
