"""Each method by name, with its defaults."""

from collections.abc import Sequence

from rtmeg.analyses.imaging.methods.common import Method
from rtmeg.analyses.imaging.methods.gibbs import Gibbs
from rtmeg.analyses.imaging.methods.lcmv import Lcmv
from rtmeg.analyses.imaging.methods.linear import RULES, MinimumNorm
from rtmeg.analyses.imaging.methods.music import RapMusic, TfMusic
from rtmeg.analyses.imaging.methods.sissy import Sissy
from rtmeg.errors import InputError, suggestion

_LINEAR = {"regularization", "depth", "denoise"}
# The settings that each method takes, besides `sources`.
SETTINGS = dict.fromkeys(("mne", "dspm", "sloreta"), _LINEAR) | {
    "lcmv": {"regularization", "covariance_window"},
    "sissy": {"regularization", "alpha", "iterations"},
    "gibbs": {"iterations"},
    "rap_music": {"p"},
    "tf_music": {"regions"},
    "flo_tf_music": {"regions", "p"},
}


def check_settings(name: str, given: dict[str, object]) -> None:
    if name not in SETTINGS:
        raise InputError(f'There is no method "{name}". {suggestion(name, SETTINGS)}')
    unused = (
        {key for key, value in given.items() if value is not None} - SETTINGS[name] - {"sources"}
    )
    if unused:
        raise InputError(f'The method "{name}" takes no {min(unused)}. Remove that key.')
    rules = RULES if SETTINGS[name] is _LINEAR else ("l0",) if name == "sissy" else ()
    if isinstance(rule := given.get("regularization"), str) and rule not in rules:
        raise InputError(
            f'The regularization of "{name}" is {" or ".join(["a number", *rules])}, not "{rule}".'
        )


def make_method(
    name: str,
    window: int,
    sources: int | None = None,
    regularization: float | str | None = None,
    depth: float | None = None,
    denoise: bool | None = None,
    alpha: float | None = None,
    iterations: int | None = None,
    p: float | None = None,
    regions: Sequence[Sequence[float]] | None = None,
) -> Method:
    count = sources or 3
    if name == "lcmv":
        return Lcmv(float(regularization or 0.05), window, count)
    if name == "sissy":
        return Sissy(
            regularization or 0.02, 0.5 if alpha is None else alpha, iterations or 60, count
        )
    if name == "gibbs":
        return Gibbs(iterations or 40, count)
    if name == "rap_music":
        return RapMusic(sources, p)
    if name in ("tf_music", "flo_tf_music"):
        return TfMusic(
            sources, (p or 0.0) if name == "flo_tf_music" else None, window, regions or ()
        )
    return MinimumNorm(
        name, regularization or 1 / 9, 0.8 if depth is None else depth, denoise is not False, count
    )
