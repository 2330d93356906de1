"""Arrays and messages for the window, made by the wire format."""

import mne
import numpy as np

from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.info import array_from_info
from rtmeg.transport.wire import decode, encode

ORIGIN = np.array([0.0, 0.0, 0.04])
STAGES = {"dipole": {"hop": 0.05}, "mvar": {"hop": 0.1}}


def directions(n):
    z, turn = np.linspace(0.99, -0.2, n), np.arange(n) * 2.39996
    return np.column_stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z])


def triaxial(sites=64, sfreq=1000):
    """Sensors whose three axes point anywhere."""
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(sites, 3, 3)))[0].reshape(-1, 3)
    positions = np.repeat(ORIGIN + 0.1 * directions(sites), 3, axis=0)
    names = [f"S{k} [{axis}]" for k in range(sites) for axis in "XYZ"]
    return SensorArray.create(names, sfreq, "mag", positions, axes, dev_head=np.eye(4))


def scalar():
    out = directions(40)
    array = SensorArray.create([f"S{k}" for k in range(40)], 500, "mag", ORIGIN + 0.1 * out, out)
    return array.with_bias([18e-6, -6e-6, 46e-6])


def canonical(system):
    return array_from_info(mne.channels.read_meg_canonical_info(system))


def single(name="OPM"):
    return SensorArray.create([name], 1000)


def message(topic, data=None, **header):
    """As a subscription hands it on: a result's missing numbers are NaN, but not those in its rows."""
    sent = decode(encode(topic, header, data))
    if topic not in ("info", "status"):
        sent.header = {
            key: np.nan if value is None else value for key, value in sent.header.items()
        }
    return sent


def info(array, part=1, config=STAGES, chain=("filter: 1 to 40 Hz",), source="test"):
    head = {"origin": ORIGIN, "radius": 0.08} if array.located.any() else None
    described = {"array": array.to_json(), "head": head, "config": config, "chain": chain}
    return message("info", **described, source=source, replay=None, part=part)


def samples(start, raw, clean=None, events=(), bads=()):
    common = {"start": start, "events": events, "flags": 0, "arrived": 0.0}
    cleaned = raw if clean is None else clean
    return [message("raw", raw, **common), message("clean", cleaned, **common, bads=bads)]


def dipole(sample, **changes):
    fit = {"x": -0.04, "y": 0.01, "z": 0.08, "qx": 0.0, "qy": 3e-8, "qz": 4e-8, "gof": 0.95}
    return message("dipole", sample=sample, **fit | {"volume": 2e-8, "flags": 0} | changes)


def synchrony(sample, s, flags=0):
    return message("synchrony", sample=sample, s=s, s_norm=s / 100, flags=flags)


def spectra(sample, names):
    freqs = np.arange(1.0, 65)
    power = np.outer(1 / np.arange(1, len(names) + 1), 1e-26 / freqs)
    return message("spectra", power, sample=sample, freqs=freqs, names=names, flags=0)


def status(**changes):
    stages = {"dipole": {"state": "ready", "latency": 0.0021}}
    usual = {"state": "running", "rate": 1000.2, "gaps": 0, "lost": 0, "shielding": 61.23}
    return message("status", **usual | {"stages": stages, "alarms": []} | changes)


def show(window, *messages):
    """Apply messages, give every panel its turn and paint."""
    window.state.clock += 1
    for message in messages:
        window.state.take(message)
    for _ in range(4):
        window.refresh()
    window.grab()
    assert not window.state.unusable


def noise(array, seconds=1.6):
    size = len(array), array.samples(seconds)
    return np.random.default_rng(0).normal(size=size) * array.nominal_noise[:, None]
