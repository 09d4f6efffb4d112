"""Hashers for pymemcache's HashClient, and so for Django."""

from __future__ import annotations

import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from ._ketama import KetamaWarning, Ring, _node
from ._watch import Watch


def hasher(
    dialect: str | None = None,
    *,
    weights: Mapping[str, int] | None = None,
    file: str | os.PathLike[str] | None = None,
    interval: float = 1.0,
) -> Callable[[], Hasher]:
    """HashClient's `hasher=`: for a dialect, or for a server file, which is watched."""
    if file is not None and dialect is None and weights is None:
        return partial(FileHasher, Watch(file, interval))
    if dialect is not None and file is None:
        # A misspelt dialect fails here, at start-up, and not on the first request.
        probe = Ring(["127.0.0.1:1"], dialect)
        return partial(DialectHasher, probe, dict(weights or {}))
    raise TypeError("give a dialect, perhaps with weights, or else file=")


def _after_password(address: str) -> str:
    return address.rpartition("@")[2].partition("?")[0]


class Status(NamedTuple):
    """The fingerprint of the ring in use, and why that is not quite the file's last content."""

    fingerprint: str | None
    problem: str | None


class Hasher(ABC):
    def __init__(self) -> None:
        # Whether each is up. One that comes back keeps its place, on which hash % n depends. The
        # dict is replaced and never changed, so that a thread can tell by identity what is current.
        self._nodes: dict[str, bool] = {}

    def add_node(self, node: str) -> None:
        self._nodes = {**self._nodes, node: True}

    def remove_node(self, node: str) -> None:
        if not self._nodes.get(node):
            raise ValueError(f"no such node {node} to remove")
        self._nodes = {**self._nodes, node: False}

    @abstractmethod
    def get_node(self, key: str | bytes) -> str | None: ...

    @abstractmethod
    def status(self) -> Status: ...


class DialectHasher(Hasher):
    """The ring is made of the client's nodes. One that is not up leaves the ring only if the real
    client's would; otherwise it is failed over, so no other key moves."""

    def __init__(self, probe: Ring, weights: dict[str, int]) -> None:
        super().__init__()
        self._dialect, self._rebuilds = probe.dialect, probe._rebuilds_on_failure()
        self._is_rendezvous = probe._is_rendezvous()
        (self._default_weight,) = probe.servers.values()
        self._weighted = {_node(address): (address, weight) for address, weight in weights.items()}
        # A node that is listed twice counts twice, as in Ring, but not under rendezvous hashing.
        self._listed: list[str] = []
        self._has_failed: set[str] = set()
        self._made: tuple[object, Ring | None, list[str] | None] = (self._nodes, None, None)

    def add_node(self, node: str) -> None:
        is_repeat = self._is_rendezvous and node in self._nodes
        if node not in self._has_failed and not is_repeat:
            self._listed = [*self._listed, node]
        super().add_node(node)

    def remove_node(self, node: str) -> None:
        super().remove_node(node)
        self._has_failed.add(node)

    def get_node(self, key: str | bytes) -> str | None:
        nodes, (made_for, ring, down) = self._nodes, self._made
        if made_for is not nodes:
            for node in self._weighted.keys() - nodes.keys():
                warnings.warn(f"{node} has a weight but is no node", KetamaWarning, stacklevel=2)
            members = [node for node in self._listed if nodes.get(node) or not self._rebuilds]
            ring = Ring(map(self._server, members), self._dialect) if members else None
            down = [self._server(node)[0] for node, is_up in nodes.items() if not is_up] or None
            down = None if self._rebuilds else down
            self._made = (nodes, ring, down)
        if self._is_rendezvous and not isinstance(key, str):
            # The stock hasher formats the key, so bytes are hashed as b'...'.
            key = f"{key!r}"
        live = ring.replicas(key, 1, down) if ring else None
        return _node(live[0]) if live else None

    def status(self) -> Status:
        self.get_node("")
        ring = self._made[1]
        return Status(ring.fingerprint if ring else None, None)

    def _server(self, node: str) -> tuple[str, int]:
        """The address as `weights` spells it, or else in the usual way; and the weight."""
        host, _, port = node.rpartition(":")
        is_ipv6 = ":" in host and not node.startswith(("/", "["))
        usual = f"[{host}]:{port}" if is_ipv6 else node
        return self._weighted.get(node, (usual, self._default_weight))


class FileHasher(Hasher):
    """The ring is the file's. A server that is not up is failed over, so no other key moves."""

    def __init__(self, watch: Watch) -> None:
        super().__init__()
        self._watch = watch
        self._error: str | None = None
        self._made: tuple[object, object, list[str] | None] = (None, None, None)

    def get_node(self, key: str | bytes) -> str | None:
        nodes, ring, (made_for, made_of, down) = self._nodes, self._watch.ring, self._made
        if made_for is not nodes or made_of is not ring:
            down = self._find_down(nodes, ring)
            self._made = (nodes, ring, down)
        if (error := self._watch.error) != self._error:
            self._error = error
            if error:
                warnings.warn(f"{error}; the last good ring stays", KetamaWarning, stacklevel=2)
        live = ring.replicas(key, 1, down)
        return _node(live[0]) if live else None

    def status(self) -> Status:
        ring = self._watch.ring
        problems = [self._watch.error, *self._lacking(self._nodes, ring)]
        return Status(ring.fingerprint, next(filter(None, problems), None))

    @staticmethod
    def _lacking(nodes: dict[str, bool], ring: Ring) -> list[str]:
        return [
            f"{_after_password(address)} is in the server file but not the client's; "
            "its keys fail over"
            for address, share in ring.shares().items()
            if share and _node(address) not in nodes
        ]

    def _find_down(self, nodes: dict[str, bool], ring: Ring) -> list[str] | None:
        for message in self._lacking(nodes, ring):
            warnings.warn(message, KetamaWarning, stacklevel=3)
        return [address for address in ring.servers if not nodes.get(_node(address))] or None
