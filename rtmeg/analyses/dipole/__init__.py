"""`[dipole]`: one current dipole for each window. See docs/dipoles.md."""

from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from rtmeg.analyses.declaration import Saver
from rtmeg.analyses.dipole.saver import DipoleSaver
from rtmeg.analyses.spaces import InverseSettings
from rtmeg.anatomy.columns import ANATOMY
from rtmeg.clean import iir
from rtmeg.errors import InputError
from rtmeg.localize.prefilter import Prefilter
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator
from rtmeg.settings import Formerly
from rtmeg.stream.block import flag_words
from rtmeg.stream.topics import Topic, silent, units
from rtmeg.types import Json

if TYPE_CHECKING:
    from pathlib import Path

    from rtmeg.analyses.dipole.fit import DipoleFit
    from rtmeg.analyses.dipole.scan import DipoleScan
    from rtmeg.config.model import Config

_SCAN_SPACING = 0.004
_MEMORY_PERIODS = 3  # of the cutoff, in which the high-pass rings down to a thousandth

PLACE = units({"x y z": "m", "qx qy qz": "A·m", "gof": ""})
STATISTICS = units(
    {"chi2 dof": "", "conf_depth conf_long conf_trans": "m", "conf_qlong conf_qtrans": "A·m"}
)


def _wording(fit: Json, flags: int) -> str:
    if flags:
        return f"no trusted dipole ({flag_words(flags)})"
    place = ", ".join(f"{1e3 * fit[axis]:.0f}" for axis in "xyz")
    region = f" in {fit['region']}" if fit.get("region") else ""
    return f"dipole ({place}) mm{region}, gof {fit['gof']:.0%}"


_COLUMNS = PLACE | units({"volume": "m³", "share flags": ""}) | STATISTICS | ANATOMY
DIPOLE = Topic("dipole", "Dipoles", "dipoles.tsv", _COLUMNS, " ".join(ANATOMY), wording=_wording)
_RANKED = {"rank": ""} | PLACE | {"flags": ""} | ANATOMY
PAIR = Topic("pair", "Two sources", "dipole_pairs.tsv", _RANKED, occasional=True, wording=silent)


class DipoleSettings(InverseSettings):
    optimizer: Literal["gauss_newton", "lbfgs"] = "gauss_newton"
    """How the position is refined: `"gauss_newton"` or `"lbfgs"`."""
    highpass: Annotated[float, Field(ge=0.1)] | None = None
    """A high-pass of at least 0.1 Hz for the fit's own windows. Averages do not pass through it.
    Unit: Hz."""
    assess: Annotated[bool, Formerly(False)] = True
    """Whether doubtful dipoles are [flagged](docs/dipoles.md#flags), and the confidence limits are
    taken from the noise as it is."""
    learn_noise: Annotated[bool, Formerly(False)] = True
    """With neither `baseline` nor `noise_cov`, whether the fit is weighed by [the stream's own
    background](docs/dipoles.md#noise)."""

    loads = ("rtmeg.analyses.dipole.fit", "rtmeg.analyses.dipole.scan")

    def topics(self) -> tuple[Topic, ...]:
        return DIPOLE, PAIR

    def build(
        self, config: "Config", array: SensorArray, operator: Operator
    ) -> "DipoleFit | DipoleScan":
        from rtmeg.analyses.dipole.fit import DipoleFit
        from rtmeg.analyses.dipole.scan import DipoleScan
        from rtmeg.anatomy.sources import skull_table
        from rtmeg.localize.space import choose_sensors

        head, person, keys = config.head.fit(array), config.head.person(array), self.shared_keys()
        keys["operator"] = operator
        places = person.places() if person else None
        electric = any(array.kinds[i] == "eeg" for i in choose_sensors(array, self.sensors))
        fit: DipoleFit | DipoleScan
        if self.forward or self.fixed or electric:
            fit = DipoleScan(array, self.space(head, array, _SCAN_SPACING, person), **keys)
        else:
            if person and person.conductor:
                keys["skull"] = skull_table(person.conductor, array, head.origin)
            fit = DipoleFit(
                array, head, optimizer=self.optimizer, learn_noise=self.learn_noise, **keys
            )
        fit.shrink, fit.assess, fit.pairs = self.shrink, self.assess, True
        fit.places = places
        if self.highpass:
            fit.filter_with(_highpass(array, self.highpass))
        return fit

    def saver(self, folder: "Path", array: SensorArray) -> Saver:
        return DipoleSaver(folder, array)


def _highpass(array: SensorArray, cutoff: float) -> Prefilter:
    if cutoff >= array.sfreq / 2:
        raise InputError(
            f"[dipole] highpass of {cutoff:g} Hz must lie below half the sampling rate, "
            f"{array.sfreq / 2:g} Hz."
        )
    running = iir.StreamingFilter(iir.butterworth(4, cutoff, array.sfreq, highpass=True))
    memory = array.samples(max(1.0, _MEMORY_PERIODS / cutoff))
    return Prefilter(running, array.samples(1.0), memory, f"high-pass {cutoff:g} Hz")
