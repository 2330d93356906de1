"""What outlasts a change of device: where runs go, the form, and the run under way."""

from dataclasses import dataclass
from pathlib import Path

from rtmeg.config.runtime import DaySettings
from rtmeg.errors import InputError
from rtmeg.folder import naming, run_folder
from rtmeg.settings import validate


@dataclass
class Label:
    """Who and what a run is of, and the folder of its first part."""

    form: DaySettings
    home: Path
    part: int = 1

    @property
    def folder(self) -> Path:
        return self.home / f"part-{self.part}" if self.part > 1 else self.home


@dataclass
class Desk:
    root: Path
    form: DaySettings
    preview: bool
    interrupted: Label | None = None  # the run that goes on in the stream's next part

    @classmethod
    def for_preview(cls, root: Path, form: DaySettings) -> "Desk":
        """Refuses now a place where Record would fail later."""
        if run_folder.is_run_folder(root):
            raise InputError(
                f"{root} is a run folder. With --preview, --out is the folder for runs."
            )
        naming.claim(root, form).rmdir()
        return cls(root.absolute(), form, True)

    def filled(self, name: str, value: object) -> DaySettings:
        """The form with one field changed."""
        if isinstance(value, str) and any(0xD800 <= ord(letter) < 0xE000 for letter in value):
            raise InputError(f"{name} holds bytes that are no text. Type it again.")
        return validate(DaySettings, self.form.model_dump() | {name: value}, None)
