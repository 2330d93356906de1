from itertools import product

import nibabel
import numpy as np
import pytest

from rtmeg.anatomy.slices import Slices
from rtmeg.anatomy.surface import moved
from rtmeg.config.sensors import HeadSettings
from rtmeg.display.anatomy import anatomy_of
from rtmeg.display.panels.slice_views import SliceViews
from rtmeg.display.theme import SOURCE
from tests.display import feed
from tests.display.feed import show

RIGHT = {"x": 0.05, "y": 0.01, "z": 0.06}
NAMED = RIGHT | {"region": "<b>Right-Cortex", "mri_x": 0.05, "mri_y": -0.01, "mri_z": 0.02}


def shown(window, head):
    """The window after a source on the right, and the anatomy, have arrived."""
    array, line = feed.triaxial(12), np.arange(-0.06, 0.061, 0.01)
    array.loc[:, :3] *= 1.25  # clear of a real skull
    grid = np.stack(np.meshgrid(line, line, line), axis=-1).reshape(-1, 3) + np.array([0, 0, 0.06])
    values = np.exp(-np.square(grid - list(RIGHT.values())).sum(axis=1) / 0.02**2)
    config = {"head": head, "dipole": {}, "imaging": {}, "evoked": {"start": -0.1}}
    show(window, feed.info(array, config=config), *feed.samples(0, feed.noise(array)))
    anatomy_of(window.state.part).loading.join()
    average = {"condition": "1", "count": 5, "rejected": 0, "gof": 0.9, "latency": 0.1} | NAMED
    show(
        window,
        feed.dipole(1500, **NAMED),
        feed.message("space", grid, sample=0, method="sloreta"),
        feed.message("sources", values, sample=1500, flags=0, rows=[NAMED | {"rank": 1}]),
        feed.message("evoked", feed.noise(array, 0.3), sample=1500, flags=0, **average),
    )
    for name in ("dipole", "sources", "evoked"):
        assert window.panels[name].refresh() is None
    return window.panels


@pytest.mark.parametrize("key, name", [("mri", "brain.mgz"), ("bem", "bem.fif")])
def test_a_source_on_the_right_is_drawn_on_the_right(window, data, key, name):
    head = {key: str(data / "person" / name), "trans": str(data / "person" / "trans.fif")}
    panels = shown(window, head)
    for panel in (panels["dipole"], panels["evoked"]):
        assert isinstance(panel._heads, SliceViews)
        picture, centre = panel.canvas.grab().toImage(), panel._heads.geometry()[0][1]
        middle = product(
            range(picture.width() // 3, 2 * picture.width() // 3), range(picture.height())
        )
        columns = [x for x, y in middle if picture.pixelColor(x, y).name() == SOURCE]
        assert (np.mean(columns) - centre.x()) / panel._heads.gain == pytest.approx(
            0.054, abs=0.006
        )
    coronal = panels["sources"].levels[1]
    assert np.nanmax(coronal) == 1 and np.nanargmax(coronal) % len(coronal) > 0.7 * len(coronal)
    assert panels["sources"].canvas.grab()
    assert "<b>Right-Cortex  ·  MRI 50, −10, 20 mm" in panels["sources"].caption.text()


def test_the_slices_show_the_voxels_that_freesurfer_puts_there(data):
    mri, trans = data / "person" / "brain.mgz", data / "person" / "trans.fif"
    slices, image = (
        Slices(HeadSettings(mri=mri, trans=trans).person(feed.triaxial(12))),
        nibabel.load(mri),
    )
    picture = slices.picture(1, np.array([0.03, -0.02, 0.01]))
    steps = 1e-3 * (np.arange(len(picture)) - (len(picture) - 1) / 2)
    points = slices.centre + np.stack(np.broadcast_arrays(steps, -0.02, -steps[:, None]), axis=-1)
    voxels = np.rint(moved(np.linalg.inv(image.header.get_vox2ras_tkr()), 1e3 * points)).astype(int)
    theirs = np.asarray(image.dataobj)[tuple(voxels.transpose(2, 0, 1))]
    assert np.corrcoef(picture.ravel(), theirs.ravel())[0, 1] > 0.999


def test_a_window_without_the_files_draws_the_sphere_and_says_why(window, tmp_path):
    panels = shown(window, {"bem": str(tmp_path / "bem.fif"), "trans": str(tmp_path / "trans.fif")})
    assert not isinstance(panels["dipole"]._heads, SliceViews)
    assert "The anatomy is not drawn" in panels["dipole"].caption.text()
