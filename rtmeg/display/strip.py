"""A page of scrolling traces as pixels. Only new columns are computed, whatever the rate."""

from math import floor

import numpy as np

from rtmeg.display.history import SampleHistory, finite_mean
from rtmeg.display.units import round_up, steady_scale
from rtmeg.types import Indices, Matrix, Vector

BLANK, BAD, GOOD = range(3)
_REVIEW = 0.1  # of the width: how often the scale and the offsets are looked at again
_OFF_CENTRE = 0.3  # of a row: how far a trace may drift before it is centred again
_REACH = 2.0  # rows


class Strip:
    """`span` samples of some channels in `pixels`, (height, width), as BLANK, BAD or GOOD.

    Each column spans the least to the greatest of its samples, so no spike is lost, and is
    blank if one is missing. `scale` is the signal that spans a row: `fitted` to the typical
    channel (the largest if `sparse`), then stepped by `zoom`.
    """

    def __init__(
        self,
        history: SampleHistory,
        picks: Indices,
        good: Vector,
        span: int,
        size: tuple[int, int],
        zoom: int = 0,
        sparse: bool = False,
    ) -> None:
        self._history, self._picks, self._good = history, picks, good
        self._zoom, self._sparse = zoom, sparse
        self.pixels = np.zeros(size, dtype=np.uint8)
        self.fitted: float | None = None
        self.scale: float | None = None
        self._step = span / size[1]
        self._bounds = np.full((2, len(picks), size[1]), np.nan)
        self._offsets = np.full(len(picks), np.nan)
        # Columns are counted from the start of the stream, so a trace does not shimmer.
        self._end = self._complete = self._review = 0

    def advance(self, now: int) -> None:
        """Scroll so that the right edge is the sample index `now`."""
        width, end = self.pixels.shape[1], floor(now / self._step)
        if 0 < (shift := end - self._end) < width:
            self.pixels[:, :-shift] = self.pixels[:, shift:]
            self._bounds[..., :-shift] = self._bounds[..., shift:]
        new = min(end - self._complete, width)
        self._end, self._complete = end, min(end, floor(self._history.stop / self._step))
        if new <= 0:
            return
        edges = np.floor(np.arange(end - new, end + 1) * self._step).astype(np.int64)
        self._bounds[..., -new:] = self._history.envelope(self._picks, edges)
        if end >= self._review or self.scale is None:
            self._review = end + int(_REVIEW * width)
            new = width if self._refit() else new
        self._paint(new)

    def _refit(self) -> bool:
        """Choose the scale and the offsets, and say whether they changed."""
        low, high = self._bounds
        sizes = np.fmax.reduce(high, axis=1) - np.fmin.reduce(low, axis=1)
        sizes = sizes[(sizes > 0) & (self._good | ~self._good.any())]
        if len(sizes):
            size = sizes.max() if self._sparse else np.quantile(sizes, 0.75)
            self.fitted = steady_scale(self.fitted, float(size))
        scale = self.fitted
        for _ in range(abs(self._zoom)):
            scale = scale and round_up(scale * (0.39 if self._zoom > 0 else 1.5))
        offsets = finite_mean(low + high, axis=1) / 2
        centred = np.abs(offsets - self._offsets) <= _OFF_CENTRE * (scale or 0)
        if scale == self.scale and (centred | np.isnan(offsets)).all():
            return False
        self.scale, self._offsets = scale, offsets
        return True

    def _paint(self, new: int) -> None:
        height, rows = len(self.pixels), len(self._picks)
        # One column more on the left, to join the new ones to.
        levels = (self._bounds[..., -new - 1 :] - self._offsets[:, None]) / (self.scale or 1.0)
        centres = np.arange(rows)[:, None] + 0.5
        bottom, top = (centres - levels.clip(-_REACH, _REACH)) * height / rows
        reach_up, reach_down = top.copy(), bottom.copy()
        reach_up[:, 1:] = np.minimum(top[:, 1:], np.nan_to_num(bottom[:, :-1] + 1, nan=height))
        reach_down[:, 1:] = np.maximum(bottom[:, 1:], np.nan_to_num(top[:, :-1] - 1, nan=-1))
        self.pixels[:, -new:] = BLANK
        for value, chosen in ((BAD, ~self._good), (GOOD, self._good)):
            y, x = _covered(reach_up[chosen, -new:], reach_down[chosen, -new:], height)
            self.pixels[y, x - new] = value


def _covered(top: Matrix, bottom: Matrix, height: int) -> tuple[Indices, Indices]:
    """Rows and columns of the pixels in vertical runs, (channels, columns), that may be NaN."""
    shown = (bottom >= 0) & (top < height)
    first = top[shown].clip(0).astype(np.intp)
    lengths = bottom[shown].clip(max=height - 1).astype(np.intp) - first + 1
    y = np.arange(lengths.sum()) + np.repeat(first - lengths.cumsum() + lengths, lengths)
    return y, np.repeat(shown.nonzero()[1], lengths)
