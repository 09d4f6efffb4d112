"""Time a key beside uhashring and pymemcache's default hasher. `make bench` runs this."""

import random
import statistics
import time
from collections.abc import Callable

from pymemcache.client.rendezvous import RendezvousHash
from uhashring import HashRing

import ketama

ROUNDS = 21
BATCH = 256


def race(title: str, rows: dict[str, tuple[int, Callable[[], object]]]) -> None:
    """The rows take turns. Each has a number of keys, and a function that places them."""
    times: dict[str, list[float]] = {name: [] for name in rows}
    for _ in range(ROUNDS):
        for name, (count, place) in rows.items():
            start = time.perf_counter_ns()
            place()
            times[name].append((time.perf_counter_ns() - start) / count)
    print(f"\n{title}")
    first = next(iter(times.values()))
    for name, own in times.items():
        ratio = statistics.median(theirs / ours for theirs, ours in zip(first, own))
        print(f"  {name:<44}{statistics.median(own):>12.1f} ns{ratio:>9.2f}x")


def compare(servers: int, keys: list[str]) -> None:
    addresses = [f"10.0.0.{number + 1}:11212" for number in range(servers)]
    ours = ketama.Ring(addresses, "uhashring")
    theirs = HashRing(addresses, hash_fn="ketama")  # type: ignore[no-untyped-call]
    rendezvous = RendezvousHash(addresses)  # type: ignore[no-untyped-call]
    hasher = ketama.hasher("uhashring")()
    for address in addresses:
        hasher.add_node(address)
    batches = [keys[start : start + BATCH] for start in range(0, len(keys), BATCH)]

    def each(place: Callable[[str], object], count: int) -> tuple[int, Callable[[], object]]:
        some = keys[:count]
        return count, lambda: [place(key) for key in some]

    rows = {
        "uhashring get_node": each(theirs.get_node, len(keys)),
        "pymemcache's default get_node": each(rendezvous.get_node, 50),
        "our hasher's get_node": each(hasher.get_node, len(keys)),
        "our lookup": each(ours.lookup, len(keys)),
        "our lookup_many": (len(keys), lambda: [ours.lookup_many(batch) for batch in batches]),
    }
    assert rows["uhashring get_node"][1]() == rows["our lookup"][1]() == ours.lookup_many(keys)
    race(f"Python, {servers} servers", rows)

    same = ketama.hasher("pymemcache")()
    for address in addresses:
        same.add_node(address)
    rows = {
        "pymemcache's default get_node": each(rendezvous.get_node, 50),
        'hasher("pymemcache") get_node': each(same.get_node, len(keys)),
    }
    assert each(rendezvous.get_node, 50)[1]() == each(same.get_node, 50)[1]()
    race(f"pymemcache's own placement, {servers} servers", rows)


if __name__ == "__main__":
    random.seed(1)
    KEYS = [f"user:{number:06}:{'x' * random.randint(2, 23)}" for number in range(20_000)]
    compare(8, KEYS)
    compare(100, KEYS)
