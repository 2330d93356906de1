"""Helmets in rooms with a few sources of interference, by closed forms and MNE's forward model."""

from functools import cache

import mne
import numpy as np

from tests.support import scenes

SFREQ = 300.0


@cache
def helmet(kind, n_sensors=48):
    """An `Info`: Vectorview, or OPMs with "XYZ", "YZ" or "Z" axes (Z radial) and nine references."""
    if kind == "vectorview":
        return scenes.squid_info(SFREQ)
    plain = np.array([ch["loc"] for ch in scenes.plain_helmet(n_sensors)["chs"]])
    rows = []
    for n, site in enumerate(plain[:-9:3, :3]):
        z = (site - scenes.ORIGIN) / np.linalg.norm(site - scenes.ORIGIN)
        x = np.cross(z, [0.1, 1.0, 0.2])
        axes = {"X": x, "Y": np.cross(z, x), "Z": z}
        rows += [(f"S{n:02d} [{letter}]", site, axes[letter]) for letter in kind]
    rows += [(f"REF{n}", loc[:3], loc[9:]) for n, loc in enumerate(plain[-9:])]
    return scenes.point_info(*zip(*rows, strict=True), SFREQ)


def magnet(info, position, moment):
    """A magnetic dipole as the channels read it, with a planar gradiometer as two points."""
    loc = np.array([ch["loc"] for ch in info["chs"]])

    def read(shift):
        moved = [{"loc": np.r_[row[:3] + shift * row[3:6], row[3:]]} for row in loc]
        return scenes.magnet_field({"chs": moved}, position, moment)

    planar = np.array(info.get_channel_types()) == "grad"
    return np.where(planar, (read(0.0084) - read(-0.0084)) / 0.0168, read(0.0))


@cache
def _brain(kind, n_sensors):
    info = helmet(kind, n_sensors)
    origin = scenes.SQUID_ORIGIN if kind == "vectorview" else scenes.ORIGIN
    places = origin + np.array([[0.05, 0.0, 0.05], [-0.03, -0.05, 0.04], [-0.06, 0.02, 0.02]])
    with mne.use_log_level("error"):
        lead = scenes.mne_lead(info, places, origin)
    return np.array(
        [lead[:, k] @ scenes.tangential(p, 50e-9, origin) for k, p in enumerate(places)]
    ).T


def scene(kind, seed=0, sources=3, room=1e-9, gain_error=0.02, distance=3.0, n_sensors=48):
    """Ten seconds of a room and a brain, read by sensors with offsets, drift and gain errors."""
    info, rng = helmet(kind, n_sensors), np.random.default_rng(seed)
    times = np.arange(round(10 * SFREQ)) / SFREQ
    planar = np.array(info.get_channel_types()) == "grad"
    bins = np.fft.rfftfreq(len(times), 1 / SFREQ)

    def band(low, high, rows=1):
        shape = (bins >= low) * (bins <= high) / np.maximum(bins, 0.1)
        waves = np.fft.irfft(np.fft.rfft(rng.standard_normal((rows, len(times)))) * shape)
        return waves / waves.std(axis=1, keepdims=True)

    samples = _brain(kind, n_sensors) @ np.vstack([band(8, 12), band(15, 25), band(1, 60)])
    mains = np.sin(2 * np.pi * 50 * times) + 0.2 * np.sin(2 * np.pi * 100 * times)
    for wave in [mains, band(1, 30), band(0.1, 2), band(30, 45), band(60, 90)][:sources]:
        direction = rng.standard_normal(3)
        pattern = magnet(
            info, distance * direction / np.linalg.norm(direction), rng.standard_normal(3)
        )
        samples += np.outer(pattern * room / pattern[~planar].std(), wave)
    samples *= 1 + gain_error * rng.standard_normal((len(samples), 1))
    if kind != "vectorview":
        walk = np.cumsum(rng.standard_normal(samples.shape), axis=1) / np.sqrt(SFREQ)
        slow = np.fft.irfft(np.fft.rfft(walk) / (1 + (bins / 0.5) ** 2))
        samples += 50e-12 * (slow + rng.standard_normal((len(samples), 1)) * (times + 1.4))
    density = 3e-15 if kind == "vectorview" else 15e-15
    return info, samples + scenes.sensor_noise(info, len(times), rng, density)
