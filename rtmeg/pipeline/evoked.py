"""Builds `[evoked]`."""

from rtmeg.config.analyses import DipoleSettings
from rtmeg.config.clean import FilterSettings
from rtmeg.config.model import Config
from rtmeg.feedback.distortion import Highpass
from rtmeg.feedback.evoked import Evoked
from rtmeg.pipeline import dipole
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.head import sensor_picks
from rtmeg.sensors.operator import Operator


def build(config: Config, array: SensorArray, operator: Operator) -> Evoked:
    settings = config.evoked
    assert settings
    keys = settings.model_dump(exclude={"dipole", "triggers"})
    # The fit sees averages of the cleaned stream, and not the windows that these keys are for.
    plain = {"highpass": None, "learn_noise": False}
    fitting = (config.dipole or DipoleSettings()).model_copy(update=plain)
    config = config.model_copy(update={"dipole": fitting})
    fitted = settings.dipole and len(sensor_picks(array))
    return Evoked(
        array,
        triggers=[str(trigger) for trigger in settings.triggers] if settings.triggers else None,
        fit=dipole.build(config, array, operator) if fitted else None,
        operator=operator,
        highpasses=_highpasses(config, array),
        **keys,
    )


def _highpasses(config: Config, array: SensorArray) -> list[Highpass]:
    """The chain's, and the recording's if it is the highest. Files state no order: take the mildest."""
    steps = (step for step in config.clean if isinstance(step, FilterSettings))
    found = [Highpass(step.highpass, step.order) for step in steps if step.highpass]
    if (
        array.highpass
        and max((f.cutoff for f in found), default=0) < array.highpass < array.sfreq / 2
    ):
        found.append(Highpass(array.highpass, recorded=True))
    return found
