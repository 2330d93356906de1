"""What keeps a stage's process small. Each check needs a process that has loaded nothing yet."""

import subprocess
import sys

import mne
import numpy as np
import pytest

from rtmeg import kernels
from rtmeg.fif import header_process
from rtmeg.fif.writer import FifWriter
from rtmeg.sensors.array import SensorArray

KERNELS = """
import sys
import numpy as np
from rtmeg.kernels import VECTOR, kernel_for

@kernel_for(VECTOR)
def doubled(values):
    return np.zeros(len(values)) + 2 * values

print(doubled(np.ones(1))[0], "numba.typed.typeddict" in sys.modules)
"""


def said(*arguments):
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_a_cached_kernel_runs_without_the_compiler(tmp_path):
    (script := tmp_path / "doubling.py").write_text(KERNELS)
    known = kernels.numba.version_info.short in kernels._KNOWN_RELEASES
    assert said(script) == ["2.0", "True"]
    assert said(script) == ["2.0", str(not known)]


def test_numpys_tools_load_only_when_they_are_used():
    script = (
        "import sys, numpy, rtmeg.footprint; rtmeg.footprint.defer_numpy_tools(); import scipy.linalg;"
        "print('numpy.f2py' in sys.modules, 'numpy.testing' in sys.modules);"
        "numpy.testing.assert_equal(1, 1); print('numpy.testing' in sys.modules)"
    )
    assert said("-c", script) == ["False", "False", "True"]


@pytest.mark.parametrize("helper", ["works", "fails"])
def test_a_header_is_made_apart_or_else_here(tmp_path, monkeypatch, helper):
    array = SensorArray.create(["ΔB", "b"], 100.0, ["misc", "misc"])
    if helper == "works":
        monkeypatch.setattr(header_process, "fif_header", None)
    else:
        monkeypatch.setattr(header_process, "__name__", "no_such_module")
    with header_process.header_maker() as make:
        writer = FifWriter(tmp_path / "made_raw.fif", make(array))
    writer.append(0, np.eye(2))
    writer.close()
    raw = mne.io.read_raw_fif(writer.path, verbose="error")
    assert raw.ch_names == ["&#916;B", "b"] and (raw.get_data() == np.eye(2)).all()
