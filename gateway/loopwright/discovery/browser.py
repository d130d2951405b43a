"""Defines the interface through which discovery browses a server, and the errors it may raise.

A protocol's plugin implements it, in the entry point group `loopwright.browsers`.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from loopwright.plugin import Context, LinkError, Reading


class UntrustedError(LinkError):
    """One side of a secure session has not yet been told to trust the other's certificate."""


class SecurityModeError(LinkError):
    """The server lacks the security mode that was asked for. `offered` are those that it has."""

    def __init__(self, problem: str, offered: Sequence[str]) -> None:
        super().__init__(problem, offered)
        self.problem, self.offered = problem, offered

    def __str__(self) -> str:
        return self.message("set security to")

    def message(self, how_to_choose: str) -> str:
        """The problem, and the modes on offer after the words that say how to choose one."""
        modes = " or ".join(f'"{mode}"' for mode in self.offered)
        return f"{self.problem}, or {how_to_choose} {modes}" if modes else self.problem


class Variable(NamedTuple):
    """A tag at one place in the server's tree. One tag may stand at several."""

    path: tuple[str, ...]
    address: str
    namespace: str = ""


class Survey(NamedTuple):
    """The variables that were found, and the places that could not be browsed, with the reason."""

    variables: list[Variable]
    gaps: list[str]
    folders: Sequence[Variable] = ()
    """The objects that hold them, where those have addresses of their own."""
    settings: Mapping[str, object] = {}
    """Keys that the connection needs beyond those given, by what was seen."""


class Browser(Protocol):
    """Looks at a server and changes no tag. Its lifecycle is a source's.

    A broker cannot be asked for its tags, so a survey of one listens for `listen` seconds.
    """

    def __init__(self, settings: Any, context: Context, listen: float) -> None: ...

    async def open(self) -> None:
        """Connect. Raises LinkError, as one of the two kinds above where they apply."""

    async def survey(
        self, roots: Sequence[str], max_nodes: int, progress: Callable[[int], None]
    ) -> Survey:
        """Every variable below `roots`, or on the server. LinkError past `max_nodes`."""

    async def read(self, addresses: Collection[str]) -> Mapping[str, Reading]:
        """A range is read as its width, a unit as its label, and names of values as lines `1=Auto`.

        Other structures are left out.
        """

    async def descriptions(self, addresses: Collection[str]) -> Mapping[str, str]:
        """What the server says of these tags and folders, where it says anything."""

    async def links(self, addresses: Collection[str]) -> Mapping[str, Sequence[str]]:
        """The tags and folders to which each is wired, as against those that it holds."""

    async def missing(self, addresses: Collection[str]) -> Collection[str]:
        """Those of these tags that the server does not have, or that a broker has not sent."""

    async def close(self) -> None:
        """Release everything."""
