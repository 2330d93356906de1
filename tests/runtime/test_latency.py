from collections import Counter

import numpy as np
import pytest

from rtmeg.runtime.latency import Latencies, summary


def test_the_tail_covers_the_whole_run_and_not_its_last_results():
    rng, latencies, bins = np.random.default_rng(0), Latencies(), Counter()
    values = np.concatenate([rng.lognormal(-3, 1, 300), rng.lognormal(-6, 0.2, 9700)])
    for beat in np.split(values, 50):
        for value in beat:
            latencies.append(value)
        bins.update(dict(latencies.take_bins()))
    found = summary(bins)
    assert found.pop("count") == len(values)
    expected = np.quantile(values, [0.5, 0.95, 0.99, 0.999, 1], method="inverted_cdf")
    assert list(found.values()) == pytest.approx(expected, rel=0.01)


def test_samples_that_waited_for_the_start_do_not_count():
    latencies = Latencies()
    latencies.begin()
    latencies.append(600.0)
    assert summary(Counter(dict(latencies.take_bins()))) is None
