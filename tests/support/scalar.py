"""Scalar gradiometers that read the true norm of fields from MNE's forward model."""

import numpy as np

from rtmeg import SensorArray
from tests.support import scenes

BIAS = np.array([18e-6, -6e-6, 46.2e-6])
SOURCE = scenes.ORIGIN + np.array([0.045, 0.02, 0.042])
MOMENT = scenes.tangential(SOURCE, 100e-9)
_STEP = 5e-4


def gradiometers(n, bias=BIAS, misplacement=0.0):
    """The array as believed, and the true lead field (sensors, axes, source and its neighbours, 3)."""
    inner = np.array([ch["loc"][:3] for ch in scenes.plain_helmet(n)["chs"][: 3 * n : 3]])
    outward = (inner - scenes.ORIGIN) / np.linalg.norm(inner - scenes.ORIGIN, axis=1, keepdims=True)
    inner = scenes.ORIGIN + 0.091 * outward  # on the scalp, 2.6 cm above the source
    sites = np.vstack([inner, inner + 0.04 * outward])
    probes = scenes.point_info(
        map(str, range(6 * n)), np.repeat(sites, 3, axis=0), np.tile(np.eye(3), (2 * n, 1))
    )
    lead = scenes.mne_lead(probes, SOURCE + _STEP * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)]))
    believed = sites + np.tile(
        misplacement * np.random.default_rng(n).standard_normal((n, 3)), (2, 1)
    )
    array = SensorArray.create(
        [f"S{i}" for i in range(2 * n)], 1000, ["mag"] * n + ["ref_meg"] * n, believed
    )
    return array.with_bias(bias), lead.reshape(2 * n, 3, 7, 3)


def readings(lead, wave, noise, bias=BIAS, drift=0.0):
    total = (lead[:, :, 0] @ MOMENT)[:, :, None] * wave + bias[:, None] + drift
    return np.linalg.norm(total, axis=1) + noise * np.random.default_rng(0).standard_normal(
        (len(lead), len(wave))
    )


def cramer_rao(lead, noise, bias=BIAS):
    """The least RMS position error of an unbiased fit to one sample of the differences."""
    along = np.einsum("capk,a->cpk", lead, bias / np.linalg.norm(bias))
    pairs = along[: len(lead) // 2] - along[len(lead) // 2 :]
    across = np.linalg.svd((SOURCE - scenes.ORIGIN)[None])[2][1:]
    jacobian = np.hstack(
        [(pairs[:, 1:4] - pairs[:, 4:]) @ MOMENT / (2 * _STEP), 1e-7 * pairs[:, 0] @ across.T]
    )
    return np.sqrt(np.trace(np.linalg.inv(jacobian.T @ jacobian / (2 * noise**2))[:3, :3]))
