"""What each loop's assessments ask to have kept."""

import sqlite3

import structlog

from loopwright.store.disk import Disk

log = structlog.get_logger()


class MemoryStore:
    """Opaque bytes a loop. A disk that fails costs their durability, never an assessment.

    `identity` describes the signals that they came from: a loop that keeps its name but is
    pointed at other tags starts afresh.
    """

    def __init__(self, disk: Disk) -> None:
        self._disk = disk
        self._unsaved: dict[str, bytes | None] = {}

    async def load(self, loop: str, identity: str) -> bytes | None:
        """What was last saved for the loop."""
        if loop in self._unsaved:
            return self._unsaved[loop]
        query = "SELECT content FROM memory WHERE loop = ? AND identity = ?"
        try:
            rows = await self._execute(query, loop, identity)
        except sqlite3.Error as error:
            log.error("cannot read the loop's state; assessing without", loop=loop, why=str(error))
            return None
        return rows[0][0] if rows else None

    async def save(self, loop: str, identity: str, content: bytes | None) -> None:
        """Keep `content`, writing only if it differs from what is on disk."""
        try:
            if content is None:
                await self._execute("DELETE FROM memory WHERE loop = ?", loop)
            else:
                await self._execute(
                    "INSERT INTO memory VALUES (?, ?, ?) ON CONFLICT (loop) DO UPDATE "
                    "SET identity = excluded.identity, content = excluded.content "
                    "WHERE (identity, content) != (excluded.identity, excluded.content)",
                    *(loop, identity, content),
                )
        except sqlite3.Error as error:
            if not self._unsaved:
                log.error("cannot save state; check the disk of state_dir", why=str(error))
            self._unsaved[loop] = content
        else:
            self._unsaved.pop(loop, None)

    async def _execute(self, statement: str, *values: str | bytes) -> list[tuple[bytes]]:
        return await self._disk.call(
            lambda database: database.execute(statement, values).fetchall(), synced=False
        )
