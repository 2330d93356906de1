import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from rtmeg.anatomy import cache, progress


@pytest.fixture(autouse=True)
def empty_cache(shared_cache, tmp_path, monkeypatch):
    monkeypatch.setenv("RTMEG_CACHE_DIR", str(tmp_path))


def test_those_who_want_the_same_model_build_it_once_and_hear_why_they_wait():
    waits, builds = threading.Event(), []

    def make():
        builds.append(waits.wait(30))
        return [np.arange(3)]

    def want(_):
        with progress.reported_to(lambda sentence: waits.set()):
            return cache.cached("model", "key", make)[0].tolist()

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(want, range(3))) == [[0, 1, 2]] * 3
    assert builds == [True]


def test_an_entry_that_was_cut_short_is_built_again():
    cache.cached("model", "key", lambda: [np.zeros(1000)])
    (stored,) = cache.cache_folder().glob("*/0.npy")
    stored.write_bytes(stored.read_bytes()[:500])
    assert cache.cached("model", "key", lambda: [np.ones(2)])[0].tolist() == [1, 1]


def test_a_cache_that_cannot_be_written_only_costs_time():
    cache.cache_folder().write_text("not a folder")
    assert cache.cached("model", "key", lambda: [np.ones(2)])[0].tolist() == [1, 1]


def test_old_entries_make_room(monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 20_000)
    for key in "abcd":
        cache.cached("model", key, lambda: [np.zeros(1000)])
    kept = [path.parent.name for path in cache.cache_folder().glob("*/count")]
    assert len(kept) == 2 and "model-d" in kept


def test_a_file_counts_by_its_content(tmp_path):
    paths = [tmp_path / name for name in "abc"]
    for path, text in zip(paths, ("same", "same", "other"), strict=True):
        path.write_text(text)
    assert cache.digest(paths[0]) == cache.digest(paths[1]) != cache.digest(paths[2])
