"""The memo is a file beside a configuration, in which discovery notes what the servers showed.

By it a merge tells a change in the plant from an edit by the user, and a new loop from a deleted
one.
"""

from pathlib import Path
from typing import Literal

from pydantic import BaseModel, Field, ValidationError

from loopwright.errors import InputError
from loopwright.files.text_file import MEGABYTE, read_bytes

_MAX_BYTES = 100 * MEGABYTE  # ten times what the most loops take
_Scalar = bool | float | str
_Keys = dict[str, _Scalar | list[_Scalar]]


class Visited(BaseModel):
    """One connection's options, its templates as they were drafted, and its loops.

    The loops go by their names in the configuration, and hold the keys that the server gave.
    """

    roots: list[str] = Field(default_factory=list)
    area_level: int | None = Field(default=None, ge=1)
    sample_time: float | None = Field(default=None, gt=0)
    templates: dict[str, _Keys] = Field(default_factory=dict)
    loops: dict[str, _Keys] = Field(default_factory=dict)


class Memo(BaseModel):
    """The whole file."""

    version: Literal[1] = 1
    connections: dict[str, Visited] = Field(default_factory=dict)

    def encoded(self) -> bytes:
        """JSON with a value a line, so that a version control system shows what changed."""
        return self.model_dump_json(indent=1).encode() + b"\n"


def memo_path(config: Path) -> Path:
    """Where a configuration's memo is."""
    return config.with_name(f"{config.stem}.discovered.json")


def read_memo(config: Path) -> Memo:
    """An empty one if there is none. Raises InputError."""
    if not (path := memo_path(config)).exists():
        return Memo()
    try:
        return Memo.model_validate_json(read_bytes(path, _MAX_BYTES))
    except ValidationError:
        raise InputError(
            f"{path}: damaged, or of a newer release; restore it, or delete it, after which the "
            "next merge brings back the loops that you deleted"
        ) from None
