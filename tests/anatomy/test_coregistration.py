from dataclasses import replace

import mne
import numpy as np
import pytest

from rtmeg.anatomy.atlas import mne_data
from rtmeg.anatomy.surface import moved
from rtmeg.anatomy.template import fit_template
from rtmeg.anatomy.volume import shift
from rtmeg.config.model import Config
from rtmeg.config.sensors import HeadSettings
from rtmeg.errors import InputError
from rtmeg.jobs.cleaning import build_chain
from rtmeg.settings import validate
from rtmeg.stream.block import Block

AVERAGE = mne_data() / "fsaverage"


@pytest.fixture
def with_trans(files, tmp_path):
    def settings(change, frames=("head", "mri")):
        matrix = change(mne.read_trans(files["trans"])["trans"])
        mne.write_trans(tmp_path / "x-trans.fif", mne.transforms.Transform(*frames, matrix))
        return HeadSettings(**files | {"trans": tmp_path / "x-trans.fif"})

    return settings


def test_a_sound_transform_serves_in_either_direction(array, files, with_trans):
    forth, back = HeadSettings(**files), with_trans(np.linalg.inv, ("mri", "head"))
    assert np.allclose(forth.person(array).to_mri, back.person(array).to_mri, atol=1e-6)
    assert forth.doubts(array) == back.doubts(replace(array, head_shape=None)) == []


@pytest.mark.parametrize("shaped", [True, False])
@pytest.mark.parametrize(
    "change, frames, cause",
    [
        (np.linalg.inv, ("head", "mri"), "wrong direction"),
        (lambda m: m @ np.diag([1, 1, 1, 1e3]) / [[1], [1], [1], [1e3]], ("head", "mri"), "unit"),
        (lambda m: np.diag([1e3, 1e3, 1e3, 1]) @ m, ("head", "mri"), "unit"),
        (lambda m: m, ("meg", "head"), "only: MEG device to head"),
    ],
)
def test_a_faulty_transform_is_refused_by_its_cause(
    array, with_trans, change, frames, cause, shaped
):
    with pytest.raises(InputError, match=cause):
        with_trans(change, frames).person(array if shaped else replace(array, head_shape=None))


def test_another_persons_files_are_refused(array, files):
    others = {"trans": "fsaverage-trans.fif", "bem": "fsaverage-inner_skull-bem.fif"}
    for key, name in others.items():
        with pytest.raises(InputError, match="another person's"):
            HeadSettings(**files | {key: AVERAGE / name}).person(array)


def test_a_misfit_of_a_centimetre_warns_in_the_stream(array, with_trans):
    config = Config(head=with_trans(lambda m: m @ shift([0, -0.01, 0])))
    (block,) = build_chain(config, array).process(Block(0, np.zeros((len(array), 1))))
    assert ["does not fit this head" in event.value for event in block.events] == [True]


def test_sensors_inside_the_head_are_named(array, files):
    with pytest.raises(InputError, match=r"sensors inside the head \(MEG"):
        HeadSettings(**files).person(replace(array, dev_head=shift([0, 0, -0.05]) @ array.dev_head))


def test_the_template_recovers_a_stretched_copy_of_itself():
    scalp = mne.read_bem_surfaces(AVERAGE / "fsaverage-head.fif")[0]["rr"]
    to_head = np.linalg.inv(mne.read_trans(AVERAGE / "fsaverage-trans.fif")["trans"])
    to_head = shift([0.002, -0.004, 0.003]) @ np.diag([0.84, 0.92, 0.88, 1]) @ to_head
    shape = moved(to_head, scalp[::5])
    conductor, _, to_mri = fit_template(shape[shape[:, 2] > -0.02], None)
    points = conductor.skull.points
    assert np.linalg.norm(moved(to_head @ to_mri, points) - points, axis=1).max() < 0.003


def test_the_template_is_near_the_real_skull_and_says_what_it_is(array, files):
    settled = HeadSettings(bem="template").settled(array)
    own = HeadSettings(**files).person(array).conductor.skull
    for shape, within in ((array.head_shape, 0.006), (None, 0.015)):
        person = settled.person(replace(array, head_shape=shape, mne_info=None))
        assert np.median(np.abs(person.conductor.skull.heights(own.points))) < within
        assert ["is a template" in doubt for doubt in person.doubts] == [True]
    with pytest.raises(InputError, match="has neither"):
        HeadSettings(bem="template").person(replace(array, head_shape=None, mne_info=None))


@pytest.mark.parametrize(
    "head, words",
    [({"bem": "bem.fif"}, "need trans"), ({"bem": "template", "trans": "t.fif"}, "takes no trans")],
)
def test_keys_that_do_not_go_together(head, words):
    with pytest.raises(InputError, match=words):
        validate(Config, {"head": head}, None)
