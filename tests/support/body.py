"""A person in an OPM helmet: brain background, heartbeats and blinks, each as a part of its own."""

from functools import cache

import numpy as np
from scipy.signal import lfilter

import rtmeg
from tests.support import scenes

SFREQ = 250.0


@cache
def helmet():
    info = scenes.plain_helmet(sfreq=SFREQ)
    return info, rtmeg.array_from_info(scenes.as_raw(info, np.zeros((len(info["chs"]), 1))).info)


@cache
def _cortex():
    places = np.random.default_rng(0).standard_normal((80, 3))
    places[:, 2] = np.abs(places[:, 2])
    places *= 0.065 / np.linalg.norm(places, axis=1, keepdims=True)
    return scenes.mne_lead(helmet()[0], scenes.ORIGIN + places).reshape(len(helmet()[1]), -1)


def pulses(times, at, width):
    return np.exp(-0.5 * ((times[:, None] - np.asarray(at)) / width) ** 2).sum(axis=1)


def background(times, rng):
    """Sensor noise, and coloured activity all over the cortex."""
    activity = lfilter([1.0], [1.0, -0.9], rng.standard_normal((_cortex().shape[1], len(times))))
    return _cortex() @ (0.5e-9 * activity) + scenes.sensor_noise(helmet()[0], len(times), rng)


def drift(times, rng):
    """Each sensor's own offset of about 1 nT and random walk of 1 pT in a second."""
    steps = rng.standard_normal((len(helmet()[1]), len(times)))
    return 1e-9 * steps[:, :1] + 1e-12 / np.sqrt(SFREQ) * steps.cumsum(axis=1)


def _magnet(place, moment, rms):
    field = scenes.magnet_field(helmet()[0], scenes.ORIGIN + place, np.array(moment))
    return rms * field / np.sqrt((field[:-9] ** 2).mean())


def heart(times, rng, period=0.9):
    """The field of R, S and T waves, which point different ways, and the times of the R waves."""
    beats = np.cumsum(period * rng.uniform(0.93, 1.07, round(times[-1] / period) + 2))
    place = np.array([-0.04, 0.07, -0.27])
    r, s = _magnet(place, (1, 0.5, 0.2), 3e-12), _magnet(place, (-0.3, -1, 0.4), 1.5e-12)
    waves = [(r, 0.0, 0.012), (s, 0.03, 0.012), (0.25 * r, 0.25, 0.04)]
    return sum(np.outer(f, pulses(times, beats + lag, w)) for f, lag, w in waves), beats


def blinks(times, at):
    eyes = sum(_magnet(np.array([x, 0.085, -0.03]), (1, 0, 0.2), 0.5e-12) for x in (-0.03, 0.03))
    return np.outer(eyes, pulses(times, at, 0.07))
