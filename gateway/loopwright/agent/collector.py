"""Keeps Python's garbage collector from stalling a large plant's event loop."""

import gc

_MANY_LOOPS = 100
_USUAL = gc.get_threshold()
_YOUNG_OBJECTS = 20_000
"""More than the readings of one scan, which would otherwise be taken for lasting objects."""


def set_aside(loops: int) -> None:
    """Exempt all that exists from collection: a full pass over 2,000 loops takes 0.2 s or more."""
    take_back()
    if loops >= _MANY_LOOPS:
        gc.collect()
        gc.freeze()
        gc.set_threshold(_YOUNG_OBJECTS)


def take_back() -> None:
    """Loops that have been replaced or stopped can be collected again."""
    gc.unfreeze()
    gc.set_threshold(*_USUAL)
