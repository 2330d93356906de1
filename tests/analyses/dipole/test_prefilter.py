from scipy.signal import butter, sosfilt

from rtmeg import Block, DipoleFit, Flag
from rtmeg.config.model import Config
from rtmeg.sensors.operator import Operator
from tests.support.processors import assert_same, check_processor, small_scene


def filtering(array):
    config = Config.model_validate({"dipole": {"highpass": 1.0}})
    return config.dipole.build(config, array, Operator.as_recorded(array))


def test_the_dipoles_high_pass_is_scipys_and_flags_its_first_second():
    array, samples = small_scene()
    ours = filtering(array)(samples)
    filtered = sosfilt(butter(4, 1, "highpass", fs=500, output="sos"), samples - samples[:, :1])
    plain = DipoleFit(array, learn_noise=True)
    plain.pairs = True
    theirs = plain.process(Block(0, filtered[:, :500], flags=2)) + plain(filtered[:, 500:])
    assert_same(ours, theirs, 1e-4)
    assert max(r.sample for r in ours if r.flags & Flag.WARMUP) == 524


def test_the_high_pass_ignores_block_sizes_and_settles_again_after_a_gap():
    check_processor(filtering)
    array, samples = small_scene()
    fit = filtering(array)
    fit(samples[:, :700])
    after = fit.process(Block(800, samples[:, 800:]))
    assert all(bool(r.flags & Flag.WARMUP) == (r.sample < 1349) for r in after)
