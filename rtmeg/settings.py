"""Building blocks of the config, and the wording of its errors."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, ValidationInfo

from rtmeg.errors import InputError, suggestion
from rtmeg.limits import MAX_WINDOW_SECONDS

Model = TypeVar("Model", bound=BaseModel)


class Section(BaseModel):
    """A table of the config. Unknown keys and non-finite numbers are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


@dataclass(frozen=True)
class Formerly:
    """Marks a key that is newer than some stored runs, with the value that repeats them."""

    value: Any


def as_stored(section: Model) -> Model:
    """The settings of a stored run. It lists every key of its time, so absent ones came later."""
    changes: dict[str, Any] = {}
    for key, field in type(section).model_fields.items():
        value = getattr(section, key)
        if key not in section.model_fields_set:
            marks = (mark.value for mark in field.metadata if isinstance(mark, Formerly))
            changes[key] = next(marks, value)
        elif isinstance(value, BaseModel):
            changes[key] = as_stored(value)
        elif isinstance(value, list):
            changes[key] = [as_stored(v) if isinstance(v, BaseModel) else v for v in value]
    return section.model_copy(update=changes)


def resolve(path: Path | str, info: ValidationInfo) -> Path:
    folder = (info.context or {}).get("folder") or Path()
    text = str(path)
    if any(character in text for character in "\b\t\n\f\r\0"):
        raise ValueError(
            "within double quotes, a backslash starts an escape such as \\n. "
            "Write the path with / or in 'single quotes'"
        )
    try:
        written, portable = (folder / Path(t).expanduser() for t in (text, text.replace("\\", "/")))
    except RuntimeError:
        # The ~ is followed by no user's name.
        written, portable = folder / text, folder / text.replace("\\", "/")
        if text.startswith("~\\"):
            portable = Path.home() / text[2:].replace("\\", "/")
        if not (_exists(written) or _exists(portable)):
            raise ValueError('write "~/" for your home folder, with the slash') from None
    # A config from Windows finds its files on other systems too.
    return (portable if not _exists(written) and _exists(portable) else written).absolute()


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:  # a name that is too long, or a folder that is closed to us
        return False


def _locate(name: str, info: ValidationInfo) -> str:
    file, _, attribute = name.rpartition(":")
    return f"{resolve(file, info)}:{attribute}" if file.endswith(".py") else name


# Relative paths start at the config file.
ConfigPath = Annotated[Path, AfterValidator(resolve)]
Seconds = Annotated[float, Field(ge=0, le=MAX_WINDOW_SECONDS)]
PositiveSeconds = Annotated[float, Field(gt=0, le=MAX_WINDOW_SECONDS)]
Positive = Annotated[float, Field(gt=0)]
Code = Annotated[str, AfterValidator(_locate)]  # "file.py:name" or "package.module:name"
Name = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]{0,39}$")]
Names = Annotated[list[str], Field(min_length=1)]
Point = tuple[float, float, float]


def validate(model: type[Model], content: Any, folder: Path | None, prefix: str = "") -> Model:
    """`content` as a `model`, or an `InputError` that names each key at fault."""
    try:
        return model.model_validate(content, context={"folder": folder})
    except ValidationError as error:
        problems = [_explain(model, problem, prefix) for problem in error.errors()]
        raise InputError(" ".join(dict.fromkeys(problems))) from None


def _explain(model: type[BaseModel], problem: Any, prefix: str) -> str:
    # Members of a union appear in the location as type names, which mean nothing in a file.
    path = [p for p in problem["loc"] if not (isinstance(p, str) and p.endswith("]"))]
    parts = [prefix, *(f"#{p + 1}" if isinstance(p, int) else p for p in path)]
    where = ".".join(filter(None, parts))
    if problem["type"] == "extra_forbidden":
        return f'Unknown key "{where}". {suggestion(path[-1], _keys_at(model, path[:-1]))}'
    if problem["type"] == "missing":
        return f'"{where}" is missing.'
    message = problem["msg"].removeprefix("Value error, ").rstrip(".")
    if problem["type"] == "union_tag_invalid":
        context = problem["ctx"]
        message = f"'{context['tag']}' is not one of {context['expected_tags']}"
    elif problem["type"] == "union_tag_not_found":
        message = f"the key {problem['ctx']['discriminator']} is missing"
    elif not isinstance(problem["input"], dict):
        message += f" (got {problem['input']!r:.60})"
    return f"{where}: {message}." if where else f"{message}."


def _keys_at(model: type[BaseModel], path: list[str | int]) -> list[str]:
    """The keys allowed in the table at `path`."""
    models = [model]
    for part in path:
        fields = [m.model_fields[part] for m in models if part in m.model_fields]
        tagged = [m for m in models if any(f.default == part for f in m.model_fields.values())]
        models = [m for f in fields for m in _models_in(f.annotation)] or tagged or models
    return list(dict.fromkeys(key for m in models for key in m.model_fields))


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)
