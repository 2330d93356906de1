import mne
import pytest

from rtmeg.sensors.info import array_from_info


@pytest.fixture(autouse=True)
def shared_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("RTMEG_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "models"))


@pytest.fixture(scope="session")
def info(data):
    """The sample subject's magnetometers."""
    whole = mne.io.read_info(data / "person" / "audvis_raw.fif")
    return mne.io.RawArray([[0.0]] * whole["nchan"], whole).pick("mag").del_proj().info


@pytest.fixture(scope="session")
def array(info):
    return array_from_info(info)


@pytest.fixture(scope="session")
def files(data):
    names = {"bem": "bem-sol.fif", "trans": "trans.fif", "atlas": "aseg.mgz"}
    return {key: data / "person" / name for key, name in names.items()}
