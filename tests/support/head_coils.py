"""Head coils on a real recording, with their fields computed by MNE."""

import mne
import numpy as np

FREQUENCIES = (83.0, 143.0, 203.0, 263.0)


def person(data, seconds):
    """A person's MEG, whose header says that the coils sound."""
    raw = mne.io.read_raw_fif(data / "person" / "audvis_raw.fif").crop(0, seconds)
    raw.pick([*raw.copy().pick("meg").ch_names, "STI 014"]).load_data()
    for coil, frequency in zip(raw.info["hpi_meas"][-1]["hpi_coils"], FREQUENCIES, strict=True):
        coil["coil_freq"] = frequency
    drivers = [{"event_bits": np.array([256 << k, 0, 256 << k, 256 << k])} for k in range(4)]
    subsystem = {"ncoil": 4, "event_channel": "STI 014", "hpi_coils": drivers}
    raw.info = mne.Info({**raw.info, "hpi_subsystem": subsystem})
    return raw


def head_pos(raw, poses):
    """`poses`, by seconds from the recording's start, as the rows of a `.pos` file."""
    rows = [
        [raw.first_time + time, *mne.transforms.rot_to_quat(pose[:3, :3]), *pose[:3, 3], 1, 0, 0]
        for time, pose in poses.items()
    ]
    return np.array(rows)


def tones(raw, rows):
    """The coils' fields for the poses in `rows`, about 10 pT at the strongest magnetometer."""
    fields = raw.copy().apply_function(lambda x: 0 * x, "all", channel_wise=False)
    fields = mne.simulation.add_chpi(fields, rows).get_data()
    fields[-1] = 0
    return fields * 10e-12 / np.abs(fields[mne.pick_types(raw.info, "mag", exclude=())]).max()
