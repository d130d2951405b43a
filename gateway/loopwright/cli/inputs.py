"""Turns the paths on the command line into jobs, and tells the user how each file was read."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from loopwright.cli import output
from loopwright.domain.job import Job
from loopwright.domain.recording import Recording
from loopwright.domain.settings import AssessmentSettings
from loopwright.errors import InputError
from loopwright.files import names
from loopwright.files.export import FileLoop, read_joined, read_loops
from loopwright.files.joining import Joins
from loopwright.files.model_file import load_model_for
from loopwright.files.read_options import ReadOptions
from loopwright.files.table import NoLoopError, listed

SUFFIXES = [
    ".csv",
    ".tsv",
    ".tab",
    ".txt",
    ".dat",
    ".prn",
    ".lvm",
    ".xlsx",
    ".xlsm",
    ".xlsb",
    ".xls",
    ".ods",
    ".parquet",
    ".pq",
]


@dataclass(frozen=True)
class Request:
    """What applies to every file."""

    reading: ReadOptions
    settings: AssessmentSettings
    model: Path | None
    seed: int
    with_plots: bool = False


@dataclass(frozen=True)
class Source:
    """A file, and the folder that the user named in its place, if any."""

    path: Path
    folder: Path | None = None


@dataclass(frozen=True)
class Task:
    """A loop to assess. `share` is how much of its file it stands for."""

    job: Job
    path: Path
    notes: tuple[str, ...]
    share: float


class Problems:
    """What could not be done, told at once and kept for the report and the exit status."""

    def __init__(self) -> None:
        self.messages: list[str] = []
        self.status = 0

    def add(self, path: Path, message: str, status: int = 2) -> None:
        """Record a problem with a file, under the file's name."""
        self._record(f"{path}: {message}", status)

    def add_error(self, error: InputError) -> None:
        """Record an error that names its file itself."""
        self._record(str(error), 2)

    def _record(self, message: str, status: int) -> None:
        output.tell_error(message)
        self.messages.append(message)
        self.status = max(self.status, status)

    def add_fault(self, path: Path, error: Exception) -> None:
        """Record an error that is Loopwright's own."""
        if sys.flags.dev_mode:
            raise error
        self.add(path, output.describe_fault(error), 1)


def find_sources(paths: Sequence[Path], problems: Problems) -> list[Source]:
    """The files, with each folder replaced by the exports directly in it."""
    sources = []
    for path in paths:
        try:
            inside = sorted(path.iterdir()) if path.is_dir() else None
        except OSError as error:
            problems.add(path, f"cannot be read ({error.strerror}); check path and permissions")
            continue
        if inside is None:
            sources.append(Source(path))
            continue
        exports = [each for each in inside if _is_export(each, SUFFIXES)]
        # Beside exports, a log is more likely a program's than a device's.
        exports = exports or [each for each in inside if _is_export(each, [".log", ".jsonl"])]
        if skipped := sorted({each.name for each in inside} - {each.name for each in exports}):
            output.tell(f"{path}: skipped, being no exports: {listed(skipped, 5)}")
        if not exports:
            problems.add(path, "the folder holds no CSV, text, Excel or Parquet file; name another")
        sources += [Source(each, path) for each in exports]
    return sources


def _is_export(path: Path, suffixes: Sequence[str]) -> bool:
    hidden = path.name.startswith((".", "~$"))  # Excel keeps such a file beside an open one
    plain = Path(path.name.casefold().removesuffix(".gz"))
    return plain.suffix in suffixes and not hidden and path.is_file()


def _with_kind(settings: AssessmentSettings, name: str, tag: str) -> AssessmentSettings:
    """A file's only loop has the file's name, so its ISA tag may be in the headers alone."""
    if settings.kind or settings.purpose == "surge" or tag in name:
        return settings
    from loopwright.assessment.diagnose.duty import kind_of

    kind = kind_of(tag)
    return settings if kind == "other" else settings.model_copy(update={"kind": kind})


class Reader:
    """Reads one file at a time, so that memory holds only the loops that are next."""

    def __init__(self, request: Request, problems: Problems) -> None:
        self._request, self._problems = request, problems
        self._names: set[str] = set()
        self._shown: set[str] = set()
        self._unmet = list(request.reading.loops)

    def tasks(self, sources: Sequence[Source]) -> Iterator[Task]:
        """The loops that can be assessed, in the order given."""
        without_loops = dict.fromkeys(source.folder for source in sources if source.folder)
        joins = Joins([source.path for source in sources], self._request.reading)
        for source in sources:
            try:
                yield from self._file(source.path, joins, brief=len(sources) > 5)
            except NoLoopError as error:
                if source.folder is not None:
                    output.tell(f"skipped {error}")
                    continue
                self._problems.add_error(error)
            except InputError as error:
                self._problems.add_error(error)
            except Exception as error:
                self._problems.add_fault(source.path, error)
            if source.folder and source.path not in joins.known(source.path)[1:]:
                without_loops.pop(source.folder, None)
        for folder in without_loops:
            self._problems.add(folder, "no file in the folder holds a loop; see why above")
        if self._names and self._unmet:
            output.tell(f"--loop: no file holds {listed(self._unmet)}; check the name")

    def _read(self, path: Path, joins: Joins, notes: list[str]) -> list[FileLoop]:
        """The file's loops. Of the files that share loops, the first with a PV stands for all."""
        reading, settings = self._request.reading, self._request.settings
        if not (files := joins.known(path)):
            try:
                loops = read_loops(path, reading, settings, notes.append)
            except NoLoopError:
                if not (files := joins.search(path)):
                    raise
            else:
                if any(loop.is_whole for loop in loops) or not (files := joins.search(path)):
                    return loops
        notes.clear()
        return read_joined(files, reading, settings, notes.append) if path == files[0] else []

    def _file(self, path: Path, joins: Joins, *, brief: bool) -> Iterator[Task]:
        common: list[str] = []
        loops = self._read(path, joins, common)
        known = [name for loop in loops for name in (loop.name, loop.tag)]
        self._unmet = [name for name in self._unmet if not names.matches(known, name)]
        for note in common:
            output.tell(f"{path}: {note}")
        for loop in loops:
            where = f"{loop.name}: " if len(loops) > 1 else ""
            if loop.error:
                self._problems.add(path, where + loop.error.problem)
            if loop.recording is None:
                continue
            self._show_mapping(f"{path}: {where}", loop.mapping, brief=brief)
            for note in loop.notes:
                output.tell(f"{path}: {where}{note}")
            try:
                job = self._job(self._unique(loop.name, path), loop.tag, loop.recording)
            except InputError as error:
                self._problems.add(path, f"{where}{error}")
                continue
            yield Task(job, path, (loop.mapping, *common, *loop.notes), 1 / len(loops))

    def _show_mapping(self, lead: str, mapping: str, *, brief: bool) -> None:
        if not (brief and mapping in self._shown):
            output.tell(
                lead + mapping + " (not repeated for files alike)" * (brief > len(self._shown))
            )
        self._shown.add(mapping)

    def _unique(self, name: str, path: Path) -> str:
        """The name, numbered if it is taken: results, reports and models tell loops apart by it."""
        unique, number = name, 1
        while unique in self._names:
            unique = f"{name} ({(number := number + 1)})"
        if unique != name:
            output.tell(f"{path}: there is another {name}, so this one is called {unique}")
        self._names.add(unique)
        return unique

    def _job(self, name: str, tag: str, recording: Recording) -> Job:
        request = self._request
        model = load_model_for(request.model, recording.sample_time) if request.model else None
        if model and model.inner and recording.inner_pv is None:
            raise InputError(f"{request.model} is a cascade; name the inner column with --inner-pv")
        if model and not model.inner and recording.inner_pv is not None:
            raise InputError(f"this is a cascade; add [inner.process] to {request.model}")
        return Job(
            name,
            recording,
            _with_kind(request.settings, name, tag),
            model,
            seed=request.seed,
            with_plots=request.with_plots,
        )
