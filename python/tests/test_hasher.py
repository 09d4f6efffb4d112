import pytest

import ketama
from ketama import KetamaWarning, Ring

KEYS = [str(number) for number in range(300)]


def with_nodes(make, nodes):
    hasher = make()
    assert hasher.get_node("key") is None
    for node in nodes:
        hasher.add_node(node)
    return hasher


def test_a_dialect_is_rebuilt_and_a_node_comes_back_to_its_place():
    nodes = ["a:11211", "b:11211", "c:1"]
    hasher = with_nodes(ketama.hasher("libmemcached", weights={"a": 3}), nodes)
    whole = Ring({"a:11211": 3, "b:11211": 1, "c:1": 1}, "libmemcached").lookup_many(KEYS)
    assert [hasher.get_node(key) for key in KEYS] == whole
    hasher.remove_node("a:11211")
    rebuilt = Ring(nodes[1:], "libmemcached").lookup_many(KEYS)
    assert [hasher.get_node(key) for key in KEYS] == rebuilt
    hasher.add_node("a:11211")
    assert [hasher.get_node(key.encode()) for key in KEYS] == whole
    with pytest.raises(ValueError):
        hasher.remove_node("d:1")


@pytest.mark.parametrize(
    "dialect",
    "python-memcached libmemcached-modula gomemcache twemproxy-modula haproxy dalli".split(),
)
def test_no_live_servers_key_moves_where_the_client_keeps_its_ring(dialect):
    nodes = [f"10.0.0.{number}:11211" for number in range(10)]
    hasher = with_nodes(ketama.hasher(dialect, weights={nodes[1]: 3}), nodes)
    before = [hasher.get_node(key) for key in KEYS]
    hasher.remove_node(nodes[2])
    assert [hasher.get_node(key) != old for key, old in zip(KEYS, before)] == [
        old == nodes[2] for old in before
    ]
    hasher.add_node(nodes[2])
    assert [hasher.get_node(key) for key in KEYS] == before


@pytest.mark.parametrize(
    ("dialect", "servers"),
    [
        ("libketama", {"a": 2, "b": 1, "[::1]:5": 1}),
        ("libmemcached", ["[::1]:5", "[fd00::2]:11211", "c:1"]),
        ("gomemcache", ["a:1", "b:1", "a:1", "c:1"]),
    ],
)
def test_it_agrees_with_ring_on_what_pymemcache_respells(dialect, servers):
    from pymemcache import HashClient
    from pymemcache.client.base import normalize_server_spec

    weights = servers if isinstance(servers, dict) else None
    # It connects to nothing until it is asked for a key.
    hasher = HashClient(list(servers), hasher=ketama.hasher(dialect, weights=weights)).hasher
    owners = map(normalize_server_spec, Ring(servers, dialect).lookup_many(KEYS))
    assert [hasher.get_node(key) for key in KEYS] == [f"{host}:{port}" for host, port in owners]


def test_an_absolute_path_needs_no_working_directory(write, tmp_path, monkeypatch):
    path = write("a:1 1\n")
    (tmp_path / "gone").mkdir()
    monkeypatch.chdir(tmp_path / "gone")
    (tmp_path / "gone").rmdir()
    assert ketama.Watch(path).ring.lookup("key") == "a:1"


def test_a_file_is_failed_over_and_followed(write):
    nodes = ["a:11211", "::1:5", "/run/mc.sock"]
    hasher = ketama.hasher(file=write("a 5\n[::1]:5 2\n/run/mc.sock 3\n"), interval=0)()
    for node in nodes:
        hasher.add_node(node)
    before = [hasher.get_node(key) for key in KEYS]
    assert set(before) == set(nodes)
    hasher.remove_node("a:11211")
    for key, old in zip(KEYS, before):
        assert hasher.get_node(key) in (nodes[1:] if old == "a:11211" else [old])

    write("a many\n")
    with pytest.warns(KetamaWarning, match="last good"):
        assert hasher.get_node("key") in nodes
    write("a 1\nstranger:1 1\n")
    with pytest.warns(KetamaWarning, match="stranger:1"):
        assert hasher.get_node("key") is None


def test_bad_arguments_fail_at_once():
    with pytest.raises(ketama.KetamaError):
        ketama.hasher("nope")
    with pytest.raises(TypeError):
        ketama.hasher()


def test_a_file_may_spell_addresses_as_any_client_does(tmp_path):
    addresses = ["cache/127.0.0.1:1", "/run/a.sock:0", "unix:/run/b.sock", "[::1]:2", "host"]
    nodes = ["127.0.0.1:1", "/run/a.sock", "/run/b.sock", "::1:2", "host:11211"]
    path = tmp_path / "pool"
    path.write_text("#ketama dialect=stable\n" + "".join(f"{one} 40\n" for one in addresses))
    hasher, ring = ketama.hasher(file=path)(), Ring.from_file(path)
    for node in nodes:
        hasher.add_node(node)
    expected = [nodes[addresses.index(owner)] for owner in ring.lookup_many(KEYS)]
    assert [hasher.get_node(key) for key in KEYS] == expected


def test_status_tells_the_ring_in_use(tmp_path):
    path = tmp_path / "pool"
    path.write_text("a:1 1\n")
    hasher, first = ketama.hasher(file=path, interval=0)(), Ring.from_file(path).fingerprint
    hasher.add_node("a:1")
    assert hasher.status() == (first, None)
    path.write_text("#ketama dialect=nonsense\n")
    assert hasher.status().fingerprint == first and "nonsense" in hasher.status().problem
    path.write_text("a:1 1\nb:1 1\n")
    assert "b:1 is in the server file but not" in hasher.status().problem
    by_dialect = with_nodes(ketama.hasher("libketama"), ["a:1"])
    assert by_dialect.status() == (first, None)


@pytest.mark.parametrize("count", [1, 7, 150])
def test_the_pymemcache_dialect_answers_as_the_stock_hasher_while_nodes_fail(count):
    from pymemcache.client.rendezvous import RendezvousHash

    nodes = [f"{'c' * (number % 5)}h{number}:11211" for number in range(count)]
    nodes += ["/run/a.sock", "::1:11212", nodes[0]]
    keys = [*KEYS[:50], "", b"bytes", b"it's\xff", *("é€😀x"[: n % 5] + "k" * n for n in range(30))]
    hashers = [with_nodes(make, nodes) for make in (RendezvousHash, ketama.hasher("pymemcache"))]
    steps = [("remove_node", nodes[0]), ("remove_node", "::1:11212"), ("add_node", nodes[0])]
    for action, node in [("add_node", "late:1"), *steps]:
        for hasher in hashers:
            getattr(hasher, action)(node)
        stock, ours = ([hasher.get_node(key) for key in keys] for hasher in hashers)
        assert ours == stock
