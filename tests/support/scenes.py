"""Recordings made with MNE's forward model, so that our physics is not checked against itself."""

import csv
from functools import cache

import mne
import numpy as np
from mne.io.constants import FIFF

ORIGIN = np.array([0.0, -0.005, -0.01])
SQUID_ORIGIN = np.array([0.0, 0.0, 0.04])
REFERENCE_SITES = [(0.2, 0.02, 0.1), (-0.19, 0.05, 0.12), (0.02, -0.22, 0.09)]


def point_info(names, positions, axes, sfreq=1000.0):
    """OPMs with the device frame as head frame. Names that start with REF are references."""
    info = mne.create_info(list(names), sfreq, "mag")
    for ch, position, z in zip(info["chs"], positions, axes, strict=True):
        z = np.asarray(z) / np.linalg.norm(z)
        x = np.cross(z, [0.3, 0.5, 0.81])
        x /= np.linalg.norm(x)
        ch["loc"] = np.r_[position, x, np.cross(z, x), z]
        ch["coil_type"] = FIFF.FIFFV_COIL_POINT_MAGNETOMETER
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    return info


def _with_references(positions, axes, sfreq):
    names = [f"OPM{i}" for i in range(len(positions))] + [f"REF{i}" for i in range(9)]
    positions = np.vstack([positions, np.repeat(REFERENCE_SITES, 3, axis=0)])
    return point_info(names, positions, np.vstack([axes, np.tile(np.eye(3), (3, 1))]), sfreq)


def real_helmet(data, sfreq=1000.0):
    """A Cerca triaxial helmet (192 channels) and nine references."""
    with (data / "helmets" / "M1p5_adult_L_info.tsv").open(newline="") as file:
        table = np.array([row[1:7] for row in csv.reader(file, delimiter="\t")][1:], dtype=float)
    return _with_references(table[:, :3], table[:, 3:], sfreq)


def plain_helmet(n_sensors=48, sfreq=1000.0):
    """Triaxial sensors spread over a cap, and nine references. Needs no recorded data."""
    k = np.arange(n_sensors)
    z, azimuth = 1 - 1.3 * (k + 0.5) / n_sensors, 2.399963 * k
    unit = np.column_stack(
        [np.sqrt(1 - z**2) * np.cos(azimuth), np.sqrt(1 - z**2) * np.sin(azimuth), z]
    )
    positions = np.repeat(ORIGIN + unit * [0.098, 0.112, 0.102], 3, axis=0)
    return _with_references(positions, np.tile(np.eye(3), (n_sensors, 1)), sfreq)


@cache
def _squid_info():
    return mne.channels.read_meg_canonical_info("neuromag")


def squid_info(sfreq=1000.0):
    info = mne.create_info(_squid_info()["ch_names"], sfreq, _squid_info().get_channel_types())
    for ch, canonical in zip(info["chs"], _squid_info()["chs"], strict=True):
        ch.update(loc=canonical["loc"].copy(), coil_type=canonical["coil_type"])
    transform = np.eye(4)
    transform[:3, 3] = [0.0, -0.005, 0.045]
    info["dev_head_t"] = mne.transforms.Transform("meg", "head", transform)
    return info


def mne_lead(info, positions, origin=ORIGIN):
    """(channels, positions, 3) by MNE's sphere model."""
    positions = np.reshape(positions, (-1, 3)).astype(float)
    normals = np.tile([0.0, 0.0, 1.0], (len(positions), 1))
    source = mne.setup_volume_source_space(pos={"rr": positions, "nn": normals})
    sphere = mne.make_sphere_model(origin, None)
    forward = mne.make_forward_solution(info, None, source, sphere, eeg=False)
    return forward["sol"]["data"].reshape(len(info["chs"]), -1, 3).astype(float)


def tangential(position, size, origin=ORIGIN):
    direction = np.cross(np.asarray(position) - origin, [0.2, 1.0, 0.1])
    return size * direction / np.linalg.norm(direction)


def dipole_field(info, position, size=50e-9, origin=ORIGIN):
    return mne_lead(info, position, origin)[:, 0] @ tangential(position, size, origin)


def magnet_field(info, position, moment):
    """Point sensors' readings of a magnetic dipole, in closed form."""
    loc = np.array([ch["loc"] for ch in info["chs"]])
    r = loc[:, :3] - position
    distance = np.linalg.norm(r, axis=1, keepdims=True)
    field = 1e-7 * (3 * r * (r @ moment)[:, None] / distance**5 - np.asarray(moment) / distance**3)
    return (field * loc[:, 9:]).sum(axis=1)


def far_interference(info, times, rms=1e-9):
    """Mains, a slow drift and a hum from three magnets some metres away."""
    places = [(3, 1, 0.5), (-2, 3, 1), (0.5, -3, -2)]
    waves = [np.sin(2 * np.pi * f * times + f) for f in (50, 0.31, 7.3)]
    fields = [
        magnet_field(info, np.array(p), np.roll([1.0, 0.4, -0.6], k)) for k, p in enumerate(places)
    ]
    total = sum(np.outer(f / f.std(), w) for f, w in zip(fields, waves, strict=True))
    return total * rms / np.sqrt((total**2).mean())


def sensor_noise(info, n_samples, rng, density=15e-15):
    scale = np.where(np.array(info.get_channel_types()) == "grad", 100.0, 1.0)[:, None]
    return (
        scale * density * np.sqrt(info["sfreq"] / 2) * rng.standard_normal((len(scale), n_samples))
    )


def as_raw(info, samples, triggers=None):
    """A recording with the REF channels typed as references, and a trigger channel if given."""
    raw = mne.io.RawArray(samples, info.copy())
    for ch in raw.info["chs"]:
        if ch["ch_name"].startswith("REF"):
            ch["kind"] = FIFF.FIFFV_REF_MEG_CH
    if triggers is not None:
        stim = mne.io.RawArray(triggers[None], mne.create_info(["STI"], info["sfreq"], "stim"))
        raw.add_channels([stim], force_update_info=True)
    return raw


SOURCE, SECOND_SOURCE = np.array([0.04, 0.0, 0.035]), np.array([-0.035, -0.03, 0.03])


def opm_scene(info, seconds, onset=0.0, jump=np.inf, seed=0):
    """A 50 nAm, 20 Hz rhythm in 1 nT of interference, with 1 % gain errors and 15 fT/√Hz noise.

    Returns the samples, and their brain and interference parts.
    """
    rng = np.random.default_rng(seed)
    times = np.arange(round(seconds * info["sfreq"])) / info["sfreq"]
    wave = np.sin(2 * np.pi * 20 * times) * (times >= onset)
    brain = np.outer(dipole_field(info, SOURCE), wave * (times < jump))
    brain += np.outer(dipole_field(info, SECOND_SOURCE), wave * (times >= jump))
    interference = far_interference(info, times)
    gains = 1 + 0.01 * rng.standard_normal((len(brain), 1))
    return gains * (brain + interference) + sensor_noise(info, len(times), rng), brain, interference
