"""Builds `[feedback]`."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rtmeg.analyses.custom.guard import as_number
from rtmeg.analyses.custom.user_code import load_callable
from rtmeg.analyses.dipole import DipoleSettings
from rtmeg.analyses.feedback import (
    COUPLINGS,
    FeatureSettings,
    FeedbackSettings,
    ProtocolSettings,
    bands,
    features,
)
from rtmeg.analyses.feedback.features import Feature, Measure, ResultFeature, SignalFeature
from rtmeg.analyses.feedback.loop import Feedback
from rtmeg.analyses.feedback.protocol import BLOCKS, Protocol, Sham
from rtmeg.analyses.feedback.signals import Channels, Signals, VirtualSensor
from rtmeg.analyses.feedback.watch import Watch
from rtmeg.analyses.mvar import MvarSettings
from rtmeg.analyses.mvar.synchrony import Mvar
from rtmeg.analyses.spaces import region_space
from rtmeg.errors import InputError
from rtmeg.localize.space import SourceSpace
from rtmeg.models.systems import read_covariance
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Operator
from rtmeg.stream.analysis import WindowedAnalysis
from rtmeg.text.delimited import numbers, read_rows

if TYPE_CHECKING:
    from rtmeg.config.model import Config


def build(
    settings: FeedbackSettings, config: "Config", array: SensorArray, operator: Operator
) -> Feedback:
    maker = _FeatureMaker(config, array, operator)
    made = {"value": maker.make(settings)} | {more.name: maker.make(more) for more in settings.also}
    protocol = _protocol(settings.protocol) if settings.protocol else None
    first = made["value"]
    feedback = Feedback(array, made, settings.hop, protocol, settings.max_age, operator)
    if settings.band:
        feedback.for_band = lambda band: maker.make(
            settings.model_copy(update={"band": band}), first
        )
    return feedback


class _FeatureMaker:
    """Features share one dipole fit and one MVAR, set up as in their own sections."""

    def __init__(self, config: "Config", array: SensorArray, operator: Operator) -> None:
        self.config, self.array, self.operator = config, array, operator
        self._models: dict[str, Mvar] = {}

    def make(self, settings: FeatureSettings, like: Feature | None = None) -> Feature:
        """With the signals of the feature that it is `like`, so that a virtual sensor stays tuned."""
        feature = self._make(settings, like.groups if isinstance(like, SignalFeature) else ())
        feature.band, feature.unit = settings.band, settings.si_unit(self.array)
        feature.frequency = sum(settings.band) / 2 if settings.band else None
        feature.watch = self._watch(feature, settings)
        return feature

    def _watch(self, feature: Feature, s: FeatureSettings) -> Watch | None:
        """Over a feature's own signals or, for a fit, the channels that go into it."""
        assert self.config.feedback
        own = feature.groups if isinstance(feature, SignalFeature) else []
        groups = own or [Channels(self.array, feature.helpers[0].picks)]
        picks = np.concatenate([group.picks for group in groups])
        if not np.isin(picks, self.array.signals).all():  # a button or a dial may well be still
            return None
        bodily = np.isin(picks, self.array.of_kind("emg", "eog", "ecg")).any()
        muscle = self.config.feedback.muscle and not bodily
        spared = [band for band in (s.band, s.over) if band]
        return Watch(
            groups, feature.window, spared, narrow=bool(own), muscle=muscle, flat=bool(own)
        )

    def _make(self, s: FeatureSettings, groups: Sequence[Signals]) -> Feature:
        if s.feature == "dipole":
            assert s.position and s.radius is not None
            if not s.radius:
                raise InputError("The region of a dipole feature is empty. Give a radius above 0.")
            self._region(s.position, s.radius)
            return features.dipole_amplitude(self._fit, np.array(s.position), s.radius)
        if s.feature == "synchrony":
            if s.channels and self.config.mvar:
                raise InputError("synchrony takes its channels from [mvar]. Remove them here.")
            return ResultFeature(self._mvar(s.channels), "synchrony", lambda r: r.values["s"])
        if s.feature in COUPLINGS:
            return features.coupling(
                self._mvar(s.channels), s.feature, s.channels or (), s.band or ()
            )
        groups = groups or [
            self._signals(place, s) for place in (s.channels or s.position, s.against) if place
        ]
        if s.feature == "envelope":
            delay = bands.DELAY if s.delay is None else s.delay
            return features.envelope(groups[0], s.band or (), delay, s.reject)
        n = self.array.samples(s.window or bands.WINDOW)
        return SignalFeature(self._measure(s, n), groups, n, s.reject)

    def _measure(self, s: FeatureSettings, n: int) -> Measure:
        if s.band is None:
            function = load_callable(s.feature, self.array.sfreq, s.options or {})
            return lambda samples: as_number(function(samples.copy()), s.feature)
        power = features.band_power(s.band, n, self.array.sfreq)
        if s.over:
            return features.ratio(power, features.band_power(s.over, n, self.array.sfreq))
        return features.laterality(power) if s.against else power

    def _signals(self, place: Sequence, s: FeatureSettings) -> Signals:
        if (not isinstance(place, str) and isinstance(place[0], str)) != bool(s.channels):
            raise InputError("against names channels beside channels, and a place beside position.")
        if s.channels:
            return Channels.named(self.array, place, self.operator)
        noise_cov = read_covariance(s.noise_cov) if s.noise_cov else None
        space = self._region(place, s.radius or 0.0)
        sensor = VirtualSensor(self.array, space, s.baseline, noise_cov, self.operator)
        sensor.shrink = not self.config.feedback or self.config.feedback.shrink
        return sensor

    def _region(self, centre: Sequence[float] | str, radius: float) -> SourceSpace:
        return region_space(self.config.head, self.array, centre, radius)

    @cached_property
    def _fit(self) -> WindowedAnalysis:
        return (self.config.dipole or DipoleSettings()).build(
            self.config, self.array, self.operator
        )

    def _mvar(self, channels: list[str] | None) -> Mvar:
        keys = (self.config.mvar or MvarSettings(channels=channels)).model_dump()
        keys["spectra_hop"] = 0
        if str(keys) not in self._models:
            self._models[str(keys)] = Mvar(self.array, operator=self.operator, **keys)
        return self._models[str(keys)]


def _protocol(settings: ProtocolSettings) -> Protocol:
    sham = _read_sham(settings.sham) if settings.sham else None
    return Protocol(**settings.model_dump(exclude={"sham"}), sham=sham)


def _read_sham(path: Path) -> Sham:
    rows = (row for row in read_rows(path, "sham file") if row.cells)
    for header in rows:
        names = [cell.lower() for cell in header.cells]
        if {"time", "block", "level"} <= set(names):
            break
    else:
        raise InputError(f"The sham file {path} is not the feedback.tsv of a run with a protocol.")
    block, columns = names.index("block"), [names.index("time"), names.index("level")]
    seconds, levels, trained, last = [], [], 0.0, None
    for row in rows:
        if len(row.cells) <= max(block, *columns):  # cut short by a crash
            continue
        time, level = numbers(row, columns, path)
        if (
            not (-1.0 if last is None else last) < time < np.inf
            or row.cells[block].lower() not in BLOCKS
        ):
            raise InputError(
                f"Line {row.line} of the sham file {path} needs a time after that of the line "
                f"before, and a block that is one of {', '.join(BLOCKS)}."
            )
        training = row.cells[block].lower() == "training"
        trained, last = trained + (time - last if training and last is not None else 0.0), time
        if training and 0 <= level <= 1:  # stretches that were withheld then are bridged
            seconds.append(trained)
            levels.append(level)
    if not levels:
        raise InputError(f"The sham file {path} is too short: it holds no training.")
    return Sham(np.array(seconds), np.array(levels))
