"""Hands freed memory back to the system, which glibc does by itself only at the end of a heap.

A thread that takes large buffers and shrinks them, as `recv` does, leaves holes that are just too
small for its next. Without this, the agent's memory would creep for weeks.
"""

import asyncio
import ctypes
import sys

_INTERVAL = 60.0


async def keep_trimmed() -> None:
    """Ends at once where the C library is another."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
    while trim is not None:
        await asyncio.sleep(_INTERVAL)
        await asyncio.to_thread(trim, ctypes.c_size_t(0))
