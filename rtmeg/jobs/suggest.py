"""Chooses a pipeline from a recording's array and its first seconds, where there is no config."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from rtmeg.analyses.dipole import DipoleSettings
from rtmeg.analyses.evoked import EvokedSettings
from rtmeg.analyses.mvar import MvarSettings
from rtmeg.clean.filters import FilterSettings
from rtmeg.clean.gradiometry import GradiometrySettings
from rtmeg.clean.harmonic import AmmSettings, HfcSettings
from rtmeg.clean.sss import SssSettings
from rtmeg.config.model import AnyStep, Config
from rtmeg.errors import InputError
from rtmeg.formats.recording import Recording
from rtmeg.jobs.trial import Trial
from rtmeg.limits import MAX_CONDITIONS, MAX_WINDOW_SECONDS
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.coils import all_opm
from rtmeg.sensors.head import Head
from rtmeg.tracking import TrackingSettings
from rtmeg.types import Indices

_MVAR_ORDER = 6
_DENSE = 120  # channels from which the brain's own field can be modelled
_CHANNELS_PER_TERM = 3
_WORTHWHILE = 0.4  # a higher order must leave less than this share of the power
_DRIFTING = 1.5  # as `Trial.drift` measures it
_HIGHEST, _SLOW_EXCESS = 4.0, 1.15  # Hz, and as `Trial.slow_excess` measures it
_SHORTEST = 2.0  # seconds that hold an epoch after the filter has settled

Choice = tuple[AnyStep, str]


def suggest(array: SensorArray, recording: Recording, loop: bool) -> tuple[Config, list[str]]:
    """A config for the recording, whose channels `array` describes, and each step's reason."""
    trial, duration = Trial(array, recording), None if loop else recording.duration
    mains = trial.lines.mains(array.line_freq) if trial.lines else array.line_freq
    steep = _with_notches(FilterSettings(highpass=min(1.0, array.sfreq / 10)), trial, mains)
    spatial = list(_spatial(array, trial, steep, duration))
    filtering, why = steep, "offsets and drift would dominate every window"
    averaging = (duration is None or duration >= _SHORTEST) and trial.has_triggers()
    if averaging and array.sfreq > 10:
        drifting = trial.drift([step for step, _ in spatial]) > _DRIFTING
        gentle = {"highpass": 0.5, "order": 2} if drifting else {"highpass": 0.1, "order": 1}
        filtering = steep.model_copy(update=gentle)
        why = "there are triggers, and averages need the gentlest high-pass that the drift allows"
    if mains:
        why += f"; the mains is at {mains:g} Hz"
        why += "" if mains == array.line_freq else ", as found in the data"
    choices = [(filtering, why), *spatial]
    steps = [step for step, _ in choices]
    config = Config(
        tracking=TrackingSettings() if trial.tracked else None,
        clean=[_compensated(step) for step in steps] if trial.tracked else steps,
        dipole=_dipole(trial, steps, filtering is steep) if len(_placed(array)) >= 24 else None,
        mvar=_mvar(array, duration),
        evoked=_evoked(trial) if averaging else None,
    )
    reasons = ["tracking: the recording shows where the head is"] * trial.tracked
    return config, reasons + [f"{step.step}: {reason}" for step, reason in choices]


def _compensated(step: AnyStep) -> AnyStep:
    return step.model_copy(update={"movement": True}) if isinstance(step, SssSettings) else step


def _evoked(trial: Trial) -> EvokedSettings:
    """Beside a line of noise or of screen frames, only the other lines' values are averaged."""
    if not any(line.crowded for line in trial.trigger_lines):
        return EvokedSettings()
    counts = sum((line.counts for line in trial.trigger_lines if not line.crowded), Counter[str]())
    return EvokedSettings(triggers=[value for value, _ in counts.most_common(MAX_CONDITIONS)])


def _with_notches(settings: FilterSettings, trial: Trial, mains: float | None) -> FilterSettings:
    if not mains:
        return settings
    further = trial.lines.further_harmonics(mains) if trial.lines else []
    return settings.model_copy(update={"mains": mains, "notch": further})


def _spatial(
    array: SensorArray, trial: Trial, steep: FilterSettings, duration: float | None
) -> Iterator[Choice]:
    n, references = len(_placed(array)), len(array.picks("ref_meg", bads=array.bads))
    placed_references = len(array.picks("ref_meg", located=True, bads=array.bads))
    if array.bias is not None and n and 2 * placed_references >= n:
        yield GradiometrySettings(mode="subtract"), "each scalar sensor has a reference of its own"
        return
    plain = list(_model(array, trial, [steep], duration))
    if not references or array.grade or array.sfreq <= references + 1:
        yield from plain
        return
    regression = GradiometrySettings()
    model = list(_model(array, trial, [steep, regression], duration))
    if trial.warns([steep, regression]):
        # The references are noisy, which only far worse interference makes up for.
        given = trial.power([steep, regression, *(step for step, _ in model)])
        if not given < _WORTHWHILE * trial.power([steep, *(step for step, _ in plain)]):
            yield from ((s, f"{why}; the references would add noise") for s, why in plain)
            return
    yield regression, f"there are {references} references, and regression absorbs gain errors"
    yield from model


def _model(
    array: SensorArray, trial: Trial, before: Sequence[AnyStep], duration: float | None
) -> Iterator[Choice]:
    """The step that tells interference from the brain by the geometry, if the array allows one."""
    sensors = _placed(array)
    n, opm = len(sensors), all_opm(array, sensors)
    long = (duration is None or duration >= 8) and 8 * (array.lowpass or array.sfreq / 2) >= 3 * n
    filtered = n >= _DENSE and bool(array.maxfiltered or trial.lacks_rank())
    window = 4.0 if long and not filtered else None
    note = "; the data were Maxwell-filtered before, so no temporal step" if filtered else ""
    if n >= _DENSE and not opm:
        yield SssSettings(window=window), f"{n} SQUID channels resolve the multipoles{note}"
    elif n >= _DENSE and array.bias is None:
        why = f"{n} OPM channels can model the brain's field, without SSS's noise gain{note}"
        yield AmmSettings(window=window), why
    elif n >= 12 and opm and all(array.kinds[i] == "mag" for i in sensors):
        single_axis = len(np.unique(array.loc[sensors, :3].round(3), axis=0)) == n
        order = least = 1 if single_axis or n < 48 else 2
        while order < 3 and n >= _CHANNELS_PER_TERM * (order + 1) * (order + 3):
            lower, higher = (
                trial.power([*before, HfcSettings(order=k)]) for k in (order, order + 1)
            )
            if not higher < _WORTHWHILE * lower:
                break
            order += 1
        axes = "one axis" if single_axis else "several axes"
        why = f"{n} channels with {axes} per sensor can model only the interference"
        yield HfcSettings(order=order), why + ", which has strong gradients" * (order > least)


def _dipole(trial: Trial, steps: Sequence[AnyStep], steep: bool) -> DipoleSettings:
    """With a high-pass of its own, if the stream's leaves slow waves that would swamp a window."""
    highpass = 1.0
    while highpass < _HIGHEST and trial.slow_excess(steps, highpass) > _SLOW_EXCESS:
        highpass *= 2
    return DipoleSettings(highpass=None if steep and highpass == 1 else highpass)


def _placed(array: SensorArray) -> Indices:
    """Good MEG channels with positions, if they lie around a head."""
    sensors = array.picks("mag", "grad", located=True, bads=array.bads)
    try:
        Head.fit(array)
    except InputError:
        return sensors[:0]
    return sensors


def _mvar(array: SensorArray, duration: float | None) -> MvarSettings | None:
    window = min(max(1.0, 100 / array.sfreq), MAX_WINDOW_SECONDS)
    window = window if duration is None else min(window, duration / 2)
    signals = len(set(array.named(array.modelled)) - set(array.bads))
    components = min(
        12, (signals + 1) // 2, int(window * array.sfreq / (2 * (_MVAR_ORDER + 1))) - 1
    )
    if components < 1:
        return None
    return MvarSettings(components=components, order=_MVAR_ORDER, window=window)
