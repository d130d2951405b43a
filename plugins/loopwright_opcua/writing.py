"""This module writes gains and results to an OPC UA server, and says why a write failed.

Only the value is sent, in the node's own type, as servers refuse time stamps and other types.
"""

import math
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial

from asyncua import ua
from asyncua.ua.uaerrors import UaStatusCodeError

from loopwright.plugin import Unconfirmed, Value
from loopwright_opcua.quality import CODE, FORCED, NOT_GOOD, bits_of, name_of
from loopwright_opcua.session import Session, content

_Type, _Codes = ua.VariantType, ua.StatusCodes
_INTEGERS = {
    _Type.Boolean: range(2),
    _Type.SByte: range(-(1 << 7), 1 << 7),
    _Type.Byte: range(1 << 8),
    _Type.Int16: range(-(1 << 15), 1 << 15),
    _Type.UInt16: range(1 << 16),
    _Type.Int32: range(-(1 << 31), 1 << 31),
    _Type.UInt32: range(1 << 32),
    _Type.Int64: range(-(1 << 63), 1 << 63),
    _Type.UInt64: range(1 << 64),
}
_SUPPORTED = {
    ua.NodeId(ua.Int32(kind.value)): kind
    for kind in (*_INTEGERS, _Type.Float, _Type.Double, _Type.String)
}
_LARGEST_FLOAT = 3.4e38
_MAY_WRITE = 0b10
_REFUSALS = frozenset(
    {
        _Codes.BadAttributeIdInvalid,
        _Codes.BadDataEncodingInvalid,
        _Codes.BadDataEncodingUnsupported,
        _Codes.BadIndexRangeInvalid,
        _Codes.BadIndexRangeNoData,
        _Codes.BadInvalidArgument,
        _Codes.BadLocked,
        _Codes.BadNodeIdInvalid,
        _Codes.BadNodeIdUnknown,
        _Codes.BadNothingToDo,
        _Codes.BadNotImplemented,
        _Codes.BadNotSupported,
        _Codes.BadNotWritable,
        _Codes.BadOutOfRange,
        _Codes.BadRequestTooLarge,
        _Codes.BadRequiresLock,
        _Codes.BadSecurityModeInsufficient,
        _Codes.BadServiceUnsupported,
        _Codes.BadTooManyOperations,
        _Codes.BadTypeMismatch,
        _Codes.BadUserAccessDenied,
        _Codes.BadWriteNotSupported,
    }
)
"""After these the value has surely not been applied. After any other failure it may have been."""
_SESSION_LOST = frozenset(
    {
        _Codes.BadConnectionClosed,
        _Codes.BadSecureChannelClosed,
        _Codes.BadSecureChannelIdInvalid,
        _Codes.BadSessionClosed,
        _Codes.BadSessionIdInvalid,
        _Codes.BadSessionNotActivated,
    }
)

Target = tuple[ua.NodeId, ua.VariantType]


async def find_targets(
    session: Session, addresses: Sequence[str], as_set: bool
) -> tuple[dict[str, Target], dict[str, str]]:
    """The tags that can be written, and why each of the others cannot."""
    nodes, failures = await session.resolve(addresses)
    ids, targets = list(nodes.values()), {}
    attributes = (ua.AttributeIds.UserAccessLevel, ua.AttributeIds.DataType, ua.AttributeIds.Value)
    columns = [await session.read(ids, attribute) for attribute in attributes]
    for address, access, declared, present in zip(nodes, *columns, strict=True):
        # A derived type, such as Duration, shows its built-in one in the present value.
        kind = _SUPPORTED.get(content(declared)) or (present.Value and present.Value.VariantType)
        if content(access) is None:
            failures[address] = "the server has no such variable; check the node id"
        elif not content(access) & _MAY_WRITE:
            failures[address] = "it is read-only; make it writable for this user on the server"
        elif kind not in _SUPPORTED.values() or isinstance(content(present), list):
            failures[address] = "it holds no single number or text; use a scalar variable"
        elif as_set and (code := bits_of(present) & CODE) in FORCED:
            failures[address] = (
                f"it is forced ({name_of(code)}), so a value that is written would not show, and "
                "might act later; release the force"
            )
        else:
            targets[address] = (nodes[address], kind)
    return targets, failures


async def write_set(session: Session, values: Mapping[str, Value]) -> dict[str, str]:
    """Write one tag per request, as order within one is undefined. Stops at the first failure."""
    writes, failures = await _prepare(session, values, as_set=True)
    for address in values:
        if address in failures:
            return {address: failures[address]}
    for address in values:
        [code] = await _send(session, [writes[address]])
        # Any other good code leaves open whether, or what, the controller has taken.
        if code != _Codes.Good:
            return {address: _failure(code)}
    return {}


async def write_one_if(
    session: Session, address: str, value: Value, permitted: Callable[[], Awaitable[bool]]
) -> dict[str, str] | None:
    """Ask `permitted` after all else, so that only one request follows it. None if it says no."""
    writes, failures = await _prepare(session, {address: value}, as_set=True)
    if failures:
        return failures
    if not await permitted():
        return None
    [code] = await _send(session, [writes[address]])
    return {} if code == _Codes.Good else {address: _failure(code)}


async def write_each(session: Session, values: Mapping[str, Value]) -> dict[str, str]:
    """Write in as few requests as the server allows. Gives the failures."""
    writes, failures = await _prepare(session, values, as_set=False)
    codes = await session.in_batches("write", list(writes.values()), partial(_send, session))
    return failures | {
        address: _failure(code)
        for address, code in zip(writes, codes, strict=True)
        if code is None or code & NOT_GOOD
    }


async def _prepare(
    session: Session, values: Mapping[str, Value], as_set: bool
) -> tuple[dict[str, ua.WriteValue], dict[str, str]]:
    targets, failures = await find_targets(session, list(values), as_set)
    writes = {}
    for address, (node, kind) in targets.items():
        try:
            value = ua.DataValue(_variant(values[address], kind), StatusCode=None)
            writes[address] = ua.WriteValue(node, ua.AttributeIds.Value, Value=value)
        except ValueError as error:
            failures[address] = str(error)
    return writes, failures


async def _send(session: Session, writes: list[ua.WriteValue]) -> Sequence[int | None]:
    """Each write's code, or None where there is no answer. Raises if the session is lost."""
    try:
        results = await session.services.write(ua.WriteParameters(NodesToWrite=writes)) or []
    except TimeoutError:  # one slow device must not cost all loops their link
        results = []
    except UaStatusCodeError as error:
        too_many = error.code == _Codes.BadTooManyOperations and len(writes) > 1
        if too_many or error.code in _SESSION_LOST or not session.connected:
            raise
        return [error.code & CODE] * len(writes)
    if len(results) != len(writes):
        return [None] * len(writes)
    return [status.value & CODE for status in results]


def _failure(code: int | None) -> str:
    if code in _REFUSALS:
        return f"the server refused it ({name_of(code)}); check the tag there"
    answer = "no answer in time" if code is None else name_of(code)
    return Unconfirmed(f"the server did not confirm it ({answer}); check the device behind the tag")


def _variant(value: Value, kind: ua.VariantType) -> ua.Variant:
    if kind is _Type.String:
        return ua.Variant(str(value), kind)
    if isinstance(value, str):
        raise ValueError(f"text does not fit its type, {kind.name}; use a String tag")
    if kind in _INTEGERS:
        if not (math.isfinite(value) and value == int(value) and int(value) in _INTEGERS[kind]):
            raise ValueError(f"the value does not fit its type, {kind.name}; use a Float tag")
        return ua.Variant(bool(value) if kind is _Type.Boolean else int(value), kind)
    if kind is _Type.Float and _LARGEST_FLOAT < abs(value) < math.inf:
        raise ValueError("the value does not fit its type, Float; use a Double tag")
    return ua.Variant(float(value), kind)
