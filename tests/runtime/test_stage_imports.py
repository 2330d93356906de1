"""Every library that a stage loads costs memory and start-up time in each run."""

import subprocess
import sys

import pytest

NEVER = {"matplotlib", "mne", "nibabel", "PySide6", "pyqtgraph", "pylsl", "rich", "typer"}
SCIPY = {
    f"scipy.{part}" for part in ("ndimage", "optimize", "signal", "sparse", "spatial", "special")
}
NUMERIC = {"numba", "scipy"}
STAGES = {
    "runtime.stages.acquisition runtime.stages.recording": NEVER | NUMERIC,
    "runtime.stages.cleaning runtime.stages.analysis analyses.dipole.fit analyses.dipole.scan "
    "analyses.mvar.synchrony": NEVER | SCIPY,
    "display.app": NEVER - {"PySide6", "pyqtgraph"} | NUMERIC,
}


@pytest.mark.parametrize("modules", STAGES, ids=["samples", "numerics", "window"])
def test_a_stage_loads_no_library_that_it_does_not_need(modules):
    imports = ", ".join(f"rtmeg.{module}" for module in ["worker", *modules.split()])
    command = [sys.executable, "-c", f"import sys, {imports}; print(*sys.modules)"]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert not STAGES[modules] & set(loaded)
