"""The names of the original libketama's binding."""

from __future__ import annotations

import os

from ._ketama import Ring

_ANY_LIBKETAMA_RING = Ring(["server"])


class Continuum:
    """The ring of a server file."""

    def __init__(self, filename: str | bytes | os.PathLike[str]) -> None:
        self._ring = Ring.from_file(filename)
        self._filename = os.fsdecode(filename)

    def get_server(self, key: str | bytes) -> tuple[int, str]:
        """The point that owns the key, and its server's address."""
        return self._ring._lookup_point(key)

    def get_points(self) -> list[tuple[int, str]]:
        """Every point and its server's address, ascending."""
        return self._ring._points()

    def __repr__(self) -> str:
        return f"<ketama.Continuum from {self._filename!r}>"


def hashi(key: str | bytes) -> int:
    """The first four bytes of the key's MD5, little-endian."""
    return _ANY_LIBKETAMA_RING._position(key)
