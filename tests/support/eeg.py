"""EEG caps, folded cortices and MNE's three-shell fields for them."""

import mne
import numpy as np
from scipy.spatial import ConvexHull

SCALP = 0.095


def spiral(count, lowest=-1.0):
    """Evenly spread unit vectors with z above `lowest`."""
    k = np.arange(count)
    z, azimuth = 1 - (1 - lowest) * (k + 0.5) / count, 2.399963 * k
    return np.column_stack(
        [np.sqrt(1 - z**2) * np.cos(azimuth), np.sqrt(1 - z**2) * np.sin(azimuth), z]
    )


def cap_info(count, sfreq=250.0):
    info = mne.create_info([f"E{n}" for n in range(count)], sfreq, "eeg")
    places = dict(zip(info.ch_names, SCALP * spiral(count, -0.3), strict=True))
    return info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))


def three_shell_lead(info, positions):
    """(electrodes, positions, 3) under the average reference."""
    sphere = mne.make_sphere_model(
        (0, 0, 0), SCALP, relative_radii=(0.88, 0.92, 1), sigmas=(0.33, 0.33 / 80, 0.33)
    )
    normals = np.tile([0.0, 0.0, 1.0], (len(positions), 1))
    source = mne.setup_volume_source_space(pos={"rr": np.array(positions), "nn": normals})
    lead = mne.make_forward_solution(info, None, source, sphere, meg=False)["sol"]["data"]
    return (lead - lead.mean(axis=0)).reshape(len(lead), -1, 3).astype(float)


def folded_mesh(count, radius):
    """A sphere with folds: its points, outward triangles, and the unit sphere it came from."""
    unit = spiral(count)
    triangles = ConvexHull(unit).simplices
    inward = np.linalg.det(unit[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    folds = np.sin(11 * unit[:, 0] + 3 * unit[:, 2]) * np.cos(9 * unit[:, 1] - 4 * unit[:, 2])
    return radius * unit * (1 + 0.1 * folds[:, None]), triangles, unit
