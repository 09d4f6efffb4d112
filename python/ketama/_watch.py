"""A ring that follows its file."""

from __future__ import annotations

import os

from ._ketama import Ring, WatchedFile


class Watch:
    """A server file that is read again, at most once in `interval` seconds, when it is used."""

    def __init__(self, path: str | bytes | os.PathLike[str], interval: float = 1.0) -> None:
        path = os.fsdecode(path)
        # Not abspath, which would cut "link/.." short.
        self._arguments = (
            path if os.path.isabs(path) else os.path.join(os.getcwd(), path),
            interval,
        )
        self._file = WatchedFile(*self._arguments)
        self._latest = (self._file.changes(), self._file.ring())

    @property
    def ring(self) -> Ring:
        """The ring of the last good content: the same object until the file changes."""
        # One tuple is replaced whole, so threads need no lock, and a fork can strand none.
        latest, changes = self._latest, self._file.changes()
        if changes != latest[0]:
            self._latest = latest = (changes, self._file.ring())
        return latest[1]

    @property
    def changes(self) -> int:
        """How many times a new content has been taken up."""
        return self._file.changes()

    @property
    def error(self) -> str | None:
        """Why the last reading failed, if it did."""
        return self._file.error()

    def __reduce__(self) -> tuple[type[Watch], tuple[str, float]]:
        return Watch, self._arguments

    def __repr__(self) -> str:
        return "ketama.Watch({!r}, interval={!r})".format(*self._arguments)
