"""The person's anatomy for the window, loaded once for each part and without holding up a frame."""

import threading
from math import isfinite
from weakref import WeakKeyDictionary

from rtmeg.anatomy.slices import Slices
from rtmeg.config.sensors import HeadSettings
from rtmeg.display.state import Part
from rtmeg.display.units import millimetres
from rtmeg.errors import InputError
from rtmeg.settings import validate
from rtmeg.types import Json


class Anatomy:
    """`slices` stays None if there is nothing to draw, and `problem` may then say why."""

    def __init__(self, part: Part) -> None:
        self.slices: Slices | None = None
        self.problem = ""
        self.loading: threading.Thread | None = None
        head = part.config.get("head") or {}
        if head.get("bem") or head.get("mri"):
            self.loading = threading.Thread(target=self._load, args=(part, head), daemon=True)
            self.loading.start()

    def _load(self, part: Part, head: dict[str, object]) -> None:
        known = {key: head.get(key) for key in HeadSettings.model_fields}
        try:
            self.slices = Slices.of(validate(HeadSettings, known, None).person(part.array))
        except InputError as error:  # as on another computer, which lacks the files
            self.problem = f"The anatomy is not drawn. {error}"


_loaded: WeakKeyDictionary[Part, Anatomy] = WeakKeyDictionary()


def anatomy_of(part: Part) -> Anatomy:
    if part not in _loaded:
        _loaded[part] = Anatomy(part)
    return _loaded[part]


def anatomical(row: Json) -> str:
    """A source's region, and its MNI or else its MRI coordinates, as far as its row has them."""
    words = [str(row.get("region") or "")]
    for frame in ("mni", "mri"):
        if (x := row.get(f"{frame}_x")) is not None and isfinite(x):
            words.append(
                f"{frame.upper()} {millimetres({a: row[f'{frame}_{a}'] for a in 'xyz'})} mm"
            )
            break
    return "  ·  ".join(filter(None, words))
