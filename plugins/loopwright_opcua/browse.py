"""The browser walks an OPC UA server's address space for `loopwright discover`.

It uses only the Browse and Read services.
"""

import base64
from collections import Counter, deque
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from asyncua import ua
from asyncua.ua.uaerrors import UaStatusCodeError

from loopwright.discovery.browser import Survey, Variable
from loopwright.plugin import Context, LinkError, Reading, Value, now
from loopwright_opcua.address import Address
from loopwright_opcua.nodes import standard
from loopwright_opcua.quality import bits_of, is_usable, name_of
from loopwright_opcua.session import Session, content, scalar
from loopwright_opcua.settings import SourceSettings

# Engineering judgements: generous for a real plant, yet an endless tree or list is cut off and no
# request is large.
MAX_DEPTH = 40
_LARGEST_BATCH = 100  # nodes in one request
_PAGE = 1000  # references of one node in one answer
_MAX_EMPTY_PAGES = 100
_BATCH_TOO_LARGE = frozenset(
    {
        ua.StatusCodes.BadTooManyOperations,
        ua.StatusCodes.BadResponseTooLarge,
        ua.StatusCodes.BadEncodingLimitsExceeded,
    }
)
_OBJECTS, _SERVER = standard(ua.ObjectIds.ObjectsFolder), standard(ua.ObjectIds.Server)
_PROPERTY = standard(ua.ObjectIds.HasProperty)
_HIERARCHY = standard(ua.ObjectIds.HierarchicalReferences)
_WIRING = standard(ua.ObjectIds.NonHierarchicalReferences)
_UNKNOWN = (ua.StatusCodes.BadNodeIdUnknown, ua.StatusCodes.BadNodeIdInvalid)


class _BrowsedNode(NamedTuple):
    path: tuple[str, ...]
    node: ua.NodeId
    is_variable: bool = False
    is_property: bool = False


class OpcUaBrowser:
    """Implements `loopwright.discovery.browser.Browser`. It sends one request at a time."""

    def __init__(self, settings: SourceSettings, context: Context, listen: float = 0.0) -> None:
        self._session = Session(settings, context)
        self._namespaces: list[str] = []
        self._batch = _LARGEST_BATCH
        self._gaps: list[str] = []
        self._max_nodes = 0
        self._counts = Counter[tuple[str, ...]]()  # by the branch that they are in
        self._total = 0

    async def open(self) -> None:
        """Connect, and learn the namespaces and the limit on browsing."""
        wanted = (
            ua.ObjectIds.Server_NamespaceArray,
            ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerBrowse,
        )
        with self._session.explained():
            await self._session.connect()
            namespaces, limit = map(content, await self._session.read([*map(standard, wanted)]))
        self._namespaces = [uri or "" for uri in namespaces or ()]
        if isinstance(limit, int) and limit > 0:
            self._batch = min(limit, _LARGEST_BATCH)

    async def survey(
        self, roots: Sequence[str], max_nodes: int, progress: Callable[[int], None]
    ) -> Survey:
        """List the variables breadth first. A node is entered once, however it is reached."""
        self._max_nodes = max_nodes
        variables: list[Variable] = []
        with self._session.explained():
            starts = [await self._find(root) for root in roots] or [_BrowsedNode((), _OBJECTS)]
            queue, entered = deque(starts), {_OBJECTS, *(start.node for start in starts)}
            folders = [folder for start in starts if (folder := self._variable(start))]
            while queue:
                places = [queue.popleft() for _ in range(min(self._batch, len(queue)))]
                for child in await self._children(places):
                    if variable := self._variable(child):
                        (variables if child.is_variable else folders).append(variable)
                    if child.is_property or child.node in entered or child.node == _SERVER:
                        continue
                    entered.add(child.node)
                    if len(child.path) < MAX_DEPTH:
                        queue.append(child)
                    else:
                        self._gap(child, f"{MAX_DEPTH} levels deep; go on there with --root")
                progress(self._total)
        return Survey(variables, self._gaps, folders)

    async def read(self, addresses: Collection[str]) -> Mapping[str, Reading]:
        """Each tag's present value, or why it has none."""
        with self._session.explained():
            nodes, _ = await self._session.resolve(list(addresses))
            answers = await self._session.read(list(nodes.values()))
        readings = map(_reading, nodes, answers)
        return {reading.address: reading for reading in readings if reading}

    async def descriptions(self, addresses: Collection[str]) -> Mapping[str, str]:
        """The nodes' attribute Description."""
        with self._session.explained():
            nodes, _ = await self._session.resolve(list(addresses))
            answers = await self._session.read(list(nodes.values()), ua.AttributeIds.Description)
        texts = (getattr(content(answer), "Text", None) for answer in answers)
        return {address: text for address, text in zip(nodes, texts, strict=True) if text}

    async def links(self, addresses: Collection[str]) -> Mapping[str, Sequence[str]]:
        """The targets of the nodes' references that are no part of the hierarchy."""
        found: dict[str, list[str]] = {}
        self._total, self._gaps = 0, []  # these are no nodes of the survey
        with self._session.explained():
            nodes, _ = await self._session.resolve(list(addresses))
            places = [_BrowsedNode((address,), node) for address, node in nodes.items()]
            while batch := places[: self._batch]:
                del places[: len(batch)]
                for child in await self._children(batch, _WIRING):
                    if target := self._variable(child):
                        found.setdefault(child.path[0], []).append(target.address)
        return found

    async def missing(self, addresses: Collection[str]) -> Collection[str]:
        """Those whose node or namespace is unknown. A tag of bad quality is there."""
        with self._session.explained():
            nodes, failures = await self._session.resolve(list(addresses))
            answers = await self._session.read(list(nodes.values()), ua.AttributeIds.NodeClass)
        codes = dict(zip(nodes, map(bits_of, answers), strict=True))
        return [*failures, *(address for address, code in codes.items() if code in _UNKNOWN)]

    async def close(self) -> None:
        """Close the session, which also frees its continuation points."""
        await self._session.close()

    async def _find(self, root: str) -> _BrowsedNode:
        try:
            node = Address.parse(root).resolve(self._namespaces)
        except ValueError:
            return await self._follow(root)
        names = await self._session.read([node] if node else [], ua.AttributeIds.BrowseName)
        if node is None or not isinstance(name := content(names[0]), ua.QualifiedName):
            raise LinkError(f"--root: the server has no node {root}; check it, or give a path")
        return _BrowsedNode((name.Name or "",), node)

    async def _follow(self, path: str) -> _BrowsedNode:
        place, rest = _BrowsedNode((), _OBJECTS), f"{path.strip('/')}/"
        if rest.startswith("Objects/") or rest == "/":
            rest = rest.partition("/")[2]
        while rest:
            children = await self._children([place])
            # Not by splitting the path, as a name may hold a slash itself.
            fitting = [child for child in children if rest.startswith(f"{child.path[-1]}/")]
            if not fitting:
                names = ", ".join(repr(child.path[-1][:60]) for child in children[:30])
                raise LinkError(
                    f"--root: {'/'.join(('Objects', *place.path))} has no {rest[:-1]!r}; "
                    f"it has {names or 'nothing below it'}"
                )
            place = max(fitting, key=lambda child: len(child.path[-1]))
            rest = rest[len(place.path[-1]) + 1 :]
        self._counts.clear()
        self._total = 0
        return place

    async def _children(
        self, places: list[_BrowsedNode], along: ua.NodeId = _HIERARCHY
    ) -> list[_BrowsedNode]:
        try:
            results = await self._session.services.browse(_request(places, along))
        except UaStatusCodeError as error:
            if error.code not in _BATCH_TOO_LARGE or len(places) == 1:
                raise
            self._batch = min(self._batch, len(places) // 2)  # a limit that it does not state
            halves = places[: len(places) // 2], places[len(places) // 2 :]
            return [child for half in halves for child in await self._children(half, along)]
        children, again = [], []
        for place, result in zip(places, results, strict=True):
            if result.StatusCode.value == ua.StatusCodes.BadNoContinuationPoints and places[1:]:
                again.append(place)
            else:
                children += await self._pages(place, result)
        for place in again:  # now that the others' continuation points are free
            children += await self._children([place], along)
        return children

    async def _pages(self, place: _BrowsedNode, result: ua.BrowseResult) -> list[_BrowsedNode]:
        children, empty = [], 0
        while True:
            references = result.References or []
            self._count(place, len(references))
            children += [child for each in references if (child := self._child(place, each))]
            empty = 0 if references else empty + 1
            if not result.StatusCode.is_good() or empty > _MAX_EMPTY_PAGES:
                why = "its list never ends" if empty > _MAX_EMPTY_PAGES else result.StatusCode.name
                self._gap(place, f"{why}; check the node and the user's rights on the server")
                return children
            if not result.ContinuationPoint:
                return children
            [result] = await self._session.services.browse_next(
                ua.BrowseNextParameters(
                    ReleaseContinuationPoints=False, ContinuationPoints=[result.ContinuationPoint]
                )
            )

    def _count(self, place: _BrowsedNode, nodes: int) -> None:
        self._total += nodes
        self._counts[place.path[:2]] += nodes
        if self._total > self._max_nodes:
            # No partial result: a block that was half seen might lack its mode.
            largest = [path for path, _ in self._counts.most_common(5) if path]
            branches = ", ".join(repr("/".join(path)[:100]) for path in largest)
            raise LinkError(
                f"the server has more than {self._max_nodes:,} nodes; browse a part of it with "
                f"--root, or raise --max-nodes{branches and f'. The largest so far: {branches}'}"
            )

    def _child(
        self, parent: _BrowsedNode, reference: ua.ReferenceDescription
    ) -> _BrowsedNode | None:
        target, index = reference.NodeId, reference.NodeId.NamespaceIndex
        if getattr(target, "ServerIndex", 0):
            return None
        if uri := getattr(target, "NamespaceUri", None):
            if uri not in self._namespaces:
                return None
            index = ua.Int16(self._namespaces.index(uri))
        return _BrowsedNode(
            (*parent.path, reference.BrowseName.Name or ""),
            ua.NodeId(target.Identifier, index, target.NodeIdType),
            reference.NodeClass == ua.NodeClass.Variable,
            reference.ReferenceTypeId == _PROPERTY,
        )

    def _variable(self, place: _BrowsedNode) -> Variable | None:
        name, index = place.node.Identifier, place.node.NamespaceIndex
        if name in (None, "", b""):
            return None
        if isinstance(name, bytes):
            identifier = f"b={base64.b64encode(name).decode()}"
        else:
            kind = "i" if isinstance(name, int) else "s" if isinstance(name, str) else "g"
            identifier = f"{kind}={name}"
        uri = self._namespaces[index] if index < len(self._namespaces) else ""
        if not uri or self._namespaces.index(uri) != index:
            namespace = f"ns={index}"
        else:
            namespace = f"nsu={uri.replace('%', '%25').replace(';', '%3B') if ';' in uri else uri}"
        return Variable(place.path, f"{namespace};{identifier}", uri)

    def _gap(self, place: _BrowsedNode, why: str) -> None:
        known = self._variable(place)
        self._gaps.append(f"{'/'.join(place.path)} ({known.address if known else 'no id'}): {why}")


def _request(places: list[_BrowsedNode], along: ua.NodeId) -> ua.BrowseParameters:
    return ua.BrowseParameters(
        View=ua.ViewDescription(Timestamp=ua.get_win_epoch()),  # any other time asks for a view
        RequestedMaxReferencesPerNode=_PAGE,
        NodesToBrowse=[
            ua.BrowseDescription(
                NodeId=place.node,
                BrowseDirection=ua.BrowseDirection.Forward,
                ReferenceTypeId=along,
                IncludeSubtypes=True,
                NodeClassMask=ua.NodeClass.Object | ua.NodeClass.Variable,
                ResultMask=ua.BrowseResultMask.All,
            )
            for place in places
        ],
    )


def _labels(items: list[object]) -> str:
    """The names in EnumStrings or EnumValues, each on a line as `1=Auto`."""
    names = {n: item for n, item in enumerate(items) if isinstance(item, ua.LocalizedText)}
    names |= {each.Value: each.DisplayName for each in items if isinstance(each, ua.EnumValueType)}
    return "\n".join(f"{n}={' '.join((name.Text or '').split())}" for n, name in names.items())


def _reading(address: str, answer: ua.DataValue) -> Reading | None:
    held = content(answer)
    if not is_usable(status := bits_of(answer)):
        return Reading(address, None, now(), problem=f"its quality is {name_of(status)}")
    if held is None:
        return Reading(address, None, now(), problem="it holds no value")
    value: Value | None = held if isinstance(held, bool) else scalar(answer)
    if isinstance(held, ua.Range):
        value = held.High - held.Low
    elif isinstance(held, ua.EUInformation):
        value = held.DisplayName.Text
    elif isinstance(held, list) and held:
        value = _labels(held) or value
    return None if value is None else Reading(address, value, now())
