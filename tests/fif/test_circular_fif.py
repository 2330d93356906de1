import struct

import mne
import numpy as np
import pytest

from rtmeg import open_recording
from rtmeg.errors import InputError


def test_tags_that_run_in_a_circle_are_refused(tmp_path):
    path = tmp_path / "circle_raw.fif"
    raw = mne.io.RawArray(np.zeros((1, 10)), mne.create_info(1, 100, "mag"), verbose="error")
    raw.save(path, verbose="error")
    path.write_bytes(path.read_bytes()[:-4] + struct.pack(">i", 36))  # back to the second tag
    with pytest.raises(InputError, match="damaged"):
        open_recording(path)
