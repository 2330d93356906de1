import os
from pathlib import Path

# Before NumPy, Qt or a child process loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MNE_USE_NUMBA", "false")  # compiling takes longer than these scenes do
os.environ["QT_QPA_PLATFORM"] = "offscreen"
os.environ["LSLAPICFG"] = str(Path(__file__).resolve().with_name("lsl_loopback.cfg"))

import mne
import pytest
from hypothesis import settings

assert Path(os.environ["LSLAPICFG"]).is_file()  # else liblsl would multicast
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
mne.set_log_level("error")
pytest.register_assert_rewrite("tests.support")


@pytest.fixture(scope="session")
def data():
    """The folder of public recordings."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("RTMEG_TEST_DATA", default))
    if not folder.is_dir():
        reason = f"the public recordings are not at {folder}; set RTMEG_TEST_DATA"
        if os.environ.get("RTMEG_REQUIRE_DATA"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder


@pytest.fixture(autouse=True)
def private_state(tmp_path_factory, monkeypatch):
    """Keep each test's runs and window layouts away from the user's and each other's."""
    monkeypatch.setenv("RTMEG_STATE_DIR", str(tmp_path_factory.mktemp("state")))
