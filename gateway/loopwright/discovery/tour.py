"""A tour is one visit to a server, with all that discovery learns on it."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

from loopwright.config.schema import MAX_LOOPS
from loopwright.discovery.browser import Browser
from loopwright.discovery.inventory import Found, Wishes, take_stock
from loopwright.discovery.search import Findings, search
from loopwright.discovery.visit import Connection
from loopwright.errors import InputError
from loopwright.plugin import Source


@dataclass(frozen=True)
class Tour:
    """`loops` are there only if there were `wishes` for them. `missing` are tags that are gone."""

    connection: Connection
    roots: Sequence[str]
    wishes: Wishes
    findings: Findings
    loops: Sequence[Found]
    missing: Collection[str]


async def make_tour(
    connection: Connection,
    roots: Sequence[str],
    max_nodes: int,
    wishes: Wishes | None,
    known: Collection[str],
    progress: Callable[[str], None],
    browser: Browser,
) -> Tour:
    """Search, take stock, and look for the `known` tags. Raises InputError or LinkError."""
    findings = await search(browser, roots, max_nodes, lambda n: progress(f"Browsing: {n:,} nodes"))
    if len(findings.loops) > MAX_LOOPS:
        raise InputError(
            f"{len(findings.loops):,} loops are more than one configuration holds; "
            "take a part of the server with --root"
        )
    loops: Sequence[Found] = ()
    if wishes is not None and findings.loops:
        loops = await take_stock(
            browser, findings, wishes, lambda t: progress(f"Watching for cascades: {t:.0f} s")
        )
    unseen = set(known).difference(tag.address for tag in findings.survey.variables)
    source = connection.source
    senseless = {address for address in unseen if not _is_address(source, address)}
    missing = senseless.union(await browser.missing(sorted(unseen - senseless)))
    connection = replace(connection, keys={**connection.keys, **findings.survey.settings})
    return Tour(connection, roots, wishes or Wishes(), findings, loops, missing)


def _is_address(source: type[Source], address: str) -> bool:
    try:
        source.identify(address)
    except ValueError:
        return False
    return True
