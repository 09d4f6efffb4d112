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
    hasher = with_nodes(ketama.hasher("python-memcached", weights={"a": 3}), nodes)
    whole = Ring({"a:11211": 3, "b:11211": 1, "c:1": 1}, "python-memcached").lookup_many(KEYS)
    assert [hasher.get_node(key) for key in KEYS] == whole
    hasher.remove_node("a:11211")
    assert [hasher.get_node(key) for key in KEYS] == Ring(
        nodes[1:], "python-memcached"
    ).lookup_many(KEYS)
    hasher.add_node("a:11211")
    assert [hasher.get_node(key.encode()) for key in KEYS] == whole
    with pytest.raises(ValueError):
        hasher.remove_node("d:1")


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
