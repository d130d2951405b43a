"""The options by which a user says how to read an export, where the file leaves it open.

They stand apart from the readers, so that `--help` does not import polars.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

Note = Callable[[str], None]
SAMPLES = "samples"
"""The time unit of a column that counts rows, which are `sample_time` apart."""


@dataclass(frozen=True)
class ReadOptions:
    """Each field is the command-line option of the same name."""

    columns: Mapping[str, str] = field(default_factory=dict)
    """Headers or tags by role. `tag` and `value` name the columns of a long file."""
    sample_time: float | None = None
    day_first: bool | None = None
    timezone: str | None = None
    time_unit: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    loops: tuple[str, ...] = ()
