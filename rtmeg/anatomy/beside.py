"""Files that come with a subject's anatomy, and that the config need not name."""

import re
from collections.abc import Iterable
from pathlib import Path


def find_talairach(files: Iterable[Path]) -> Path | None:
    """Beside one of a subject's files, or where FreeSurfer keeps it from there."""
    places = (file.parent / way / "talairach.xfm" for file in files for way in ("transforms", ""))
    return next((path for path in places if path.is_file()), None)


def find_names(atlas: Path) -> Path | None:
    """The table with the atlas's own name, as in BIDS."""
    table = atlas.with_name(re.sub(r"(\.nii)?\.\w+$", "", atlas.name) + ".tsv")
    return table if table.is_file() else None
