from functools import cache

import mne
import numpy as np
import pytest

from rtmeg import AMM, HFC, SSS, Block, Chain, DipoleFit, Flag, Head, InputError
from rtmeg.clean.harmonic import HfcSettings
from rtmeg.models.recordings import RoomNoise, read_room
from rtmeg.sensors.info import array_from_info, info_from_array
from rtmeg.settings import validate
from tests.support import rooms, scenes
from tests.support.poses import sway

INFO = rooms.helmet("XYZ")
TIMES = np.arange(3000) / 300
SPAN, END = (1.0, 8.0), 2400
STEPS = {
    "hfc": lambda source: HFC(2, source),
    "amm": lambda source: AMM(7, extended=source),
    "sss": lambda source: SSS(scenes.ORIGIN, 6, 2, extended=source),
}


def array_of(info):
    return array_from_info(scenes.as_raw(info, np.zeros((len(info["chs"]), 1))).info)


ARRAY = array_of(INFO)


@cache
def worn(seed=0, gain_error=0.02):
    """A swaying helmet, with a 30 nAm rhythm that is on while the room is learnt too."""
    rng = np.random.default_rng(seed)
    brain = np.outer(scenes.dipole_field(INFO, scenes.SOURCE, 30e-9), np.sin(63 * TIMES))
    gains = 1 + gain_error * np.random.default_rng(9).standard_normal((len(ARRAY), 1))
    return gains * (sway(INFO, TIMES, rng) + brain) + scenes.sensor_noise(INFO, len(TIMES), rng)


def error(chain, blocks):
    head = Head.fit(ARRAY, scenes.ORIGIN)
    fit = DipoleFit(chain.output, head, 0.5, 0.5, operator=blocks[0].operator)
    found = [r.values for block in blocks for r in fit.process(block) if r.sample > END]
    return np.median([np.linalg.norm([f[a] for a in "xyz"] - scenes.SOURCE) for f in found])


@pytest.mark.parametrize("step", STEPS)
def test_a_swaying_helmet_finds_its_source_again(step):
    plain, chain = (Chain(ARRAY, [STEPS[step](source)]) for source in (None, SPAN))
    blocks = chain.process(Block(0, worn()))
    assert error(plain, plain.process(Block(0, worn()))) > 0.02
    assert error(chain, blocks) < 0.002
    assert all((block.flags == Flag.WARMUP) == (block.start < END) for block in blocks)
    (event,) = [event for block in blocks for event in block.events]
    assert event.sample == END and 6 <= int(event.value.split(" patterns of the room")[0]) <= 8


def test_block_size_does_not_matter_and_a_restart_keeps_the_patterns():
    whole, first, second = (Chain(ARRAY, [HFC(2, SPAN)]) for _ in range(3))
    expected = whole(worn())[:, END:]
    pieces = np.hstack([first(worn()[:, start : start + 77]) for start in range(0, 3000, 77)])
    np.testing.assert_allclose(pieces[:, END:], expected, atol=1e-19)
    second.restore(first.new_checkpoint())
    (block,) = second.process(Block(END, worn()[:, END:]))
    np.testing.assert_allclose(block.data, expected, atol=1e-19)
    assert not block.flags and first.new_checkpoint() is None


@pytest.mark.parametrize("kind", ["XYZ", "Z", "vectorview"])
def test_neither_the_brain_nor_drift_nor_a_modelled_field_is_taken(kind):
    info, data = rooms.scene(kind, gain_error=0.0, distance=300.0)
    step = SSS(extended=(0, 9)) if kind == "vectorview" else HFC(2, (0, 9))
    Chain(array_of(info), [step])(data)
    assert step.helper.patterns.shape[1] == 0 and not step.warming


def test_the_repeated_noise_of_a_looped_recording_is_no_pattern():
    step = HFC(2, RoomNoise(ARRAY, np.hstack([worn(), worn()[:, ::-1], worn()])))
    Chain(ARRAY, [step])
    assert 6 <= step.helper.patterns.shape[1] <= 9


def test_a_recordings_patterns_clean_as_mnes_extended_proj_does():
    info = rooms.helmet("vectorview")
    rng = np.random.default_rng(0)
    places = [(2, 1, 0.5), (-1, 2, 1), (0.2, -0.5, -0.3)]
    room = np.array([rooms.magnet(info, np.array(p), rng.standard_normal(3)) for p in places]).T
    room *= 2e-11 / room[2::3].std(axis=0) * (1 + 0.02 * rng.standard_normal((306, 1)))
    empty, data = (
        room @ rng.standard_normal((3, n)) + scenes.sensor_noise(info, n, rng, 3e-15)
        for n in (1500, 100)
    )
    array, settings = array_of(info), {"origin": scenes.SQUID_ORIGIN, "int_order": 6}
    step = SSS(regularize=False, extended=RoomNoise(array, empty), **settings)
    ours, plain = (Chain(array, [s])(data) for s in (step, SSS(regularize=False, **settings)))
    weights, patterns = array.nominal_noise, step.helper.patterns.T
    projs = [
        mne.Projection(
            data={"nrow": 1, "ncol": 306, "row_names": None, "col_names": info.ch_names, "data": p}
        )
        for p in (patterns / np.linalg.norm(patterns, axis=1, keepdims=True))[:, None]
    ]
    theirs = mne.preprocessing.maxwell_filter(
        mne.io.RawArray(data, info),
        extended_proj=projs,
        regularize=None,
        bad_condition="ignore",
        **settings,
    ).get_data()
    assert "3 patterns" in step.describe()
    size = np.linalg.norm(theirs.T / weights)
    assert np.linalg.norm((ours - theirs).T / weights) < 1e-3 * size
    assert np.linalg.norm(plain.T / weights) > 3 * size


def test_a_file_with_other_channels_is_learnt_and_its_patterns_are_saved(tmp_path):
    path = tmp_path / "room_raw.fif"
    raw = scenes.as_raw(INFO, worn(1)).reorder_channels(INFO.ch_names[:0:-1])
    raw.save(path, fmt="double")
    chain = Chain(
        ARRAY, [validate(HfcSettings, {"order": 2, "extended": path.name}, tmp_path).build(None)]
    )
    chain.set_bads(ARRAY.names[:1])
    assert error(chain, chain.process(Block(0, worn()))) < 0.002
    assert (
        len(info_from_array(chain.output)["projs"]) == 8 + chain.steps[0].helper.patterns.shape[1]
    )
    raw.pick(raw.ch_names[:100]).save(path, overwrite=True)
    with pytest.raises(InputError, match=r"room_raw\.fif lacks S00"):
        Chain(ARRAY, [HFC(2, read_room(path))])


@pytest.mark.parametrize("value", [[3], [5, 2], [-1, 4], True, 4.0, ["a", "b"]])
def test_a_wrong_span_is_refused(value, tmp_path):
    with pytest.raises(InputError, match=r"give \[start, stop\]"):
        validate(HfcSettings, {"extended": value}, tmp_path)
