import copy
import hashlib
import os
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import MappingProxyType

import pytest

import ketama
from ketama import KetamaError, KetamaWarning, Ring

# The original's answer for "test" is point 3454255383 of the first.
TWO = {"127.0.0.1:11211": 600, "127.0.0.1:11212": 400}
TWO_TEXT = "127.0.0.1:11211\t600\n127.0.0.1:11212\t400\n"
KEYS = [f"é{number}" for number in range(700)]


def rows(path):
    return [line.split("\t") for line in path.read_text(encoding="utf-8").split("\n")[:-1]]


@pytest.mark.filterwarnings("ignore:.*too light")
def test_recorded_answers_of_every_dialect_also_after_pickling(vectors):
    cases = [case for case in vectors.glob("*/*.servers") if case.with_suffix(".tsv").exists()]
    assert len(cases) > 100
    for case in cases:
        keys, addresses = map(list, zip(*rows(case.with_suffix(".tsv"))))
        ring = Ring.from_file(case)
        assert [ring.lookup(key) for key in keys] == addresses, case
        assert ring.lookup_many(key.encode() for key in keys) == addresses, case
        assert pickle.loads(pickle.dumps(ring)).lookup_many(keys) == addresses, case


def test_the_originals_names(vectors, write):
    continuum = ketama.Continuum(str(write(TWO_TEXT)))
    assert continuum.get_server("test") == (3454255383, "127.0.0.1:11211")
    assert ketama.hashi("test") == ketama.hashi(b"test") == 3446378249
    assert repr(continuum).startswith("<ketama.Continuum from '/")
    for bad in ["/dev/null", write("a:1 600\nb:1 two\n"), "missing"]:
        with pytest.raises(KetamaError):
            ketama.Continuum(bad)

    _, count, digest = next(
        row for row in rows(vectors / "libketama/continuums.txt") if row[0] == "weighted-8"
    )
    points = ketama.Continuum(vectors / "libketama/weighted-8.servers").get_points()
    printed = "".join(f"{address} ({point})\n" for point, address in points)
    printed = f"Numpoints in continuum: {count}\n{printed}"
    assert hashlib.sha256(printed.encode()).hexdigest() == digest


def test_every_way_to_make_a_ring(write):
    assert Ring([["a:1", 3]]).servers == {"a:1": 3}
    path = write(TWO_TEXT)
    for ring in [
        Ring(TWO),
        Ring(MappingProxyType(TWO)),
        Ring(list(TWO.items())),
        Ring.from_text(TWO_TEXT),
        Ring.from_file(os.fsencode(path)),
        copy.deepcopy(Ring.from_file(path)),
    ]:
        assert (ring.lookup("test"), ring.servers) == ("127.0.0.1:11211", TWO)
    ring = Ring(["a", "b", "c", "d"], dialect="stable")
    assert (ring.servers["a"], repr(ring)) == (40, "<ketama.Ring stable: a, b, c and 1 more>")


def test_in_a_stable_ring_down_equals_removed():
    ring, fewer = Ring(["a", "b", "c"], "stable"), Ring(["a", "c"], "stable")
    expected = [fewer.lookup(key) for key in KEYS]
    assert [ring.lookup(key, down={"b", "gone"}) for key in KEYS] == expected
    assert ring.lookup_many(KEYS, down=iter(["b"])) == expected
    assert [ring.replicas(key, 9, down=["b"]) for key in KEYS] == [
        fewer.replicas(key, 2) for key in KEYS
    ]
    assert ring.group(KEYS, down=["b"]) == {
        server: [key for key, owner in zip(KEYS, expected) if owner == server] for server in "ac"
    }
    diff = ring.diff(fewer)
    assert (diff.moved, diff.needless, diff.exact) == (ring.shares()["b"], 0, True)
    zoned = Ring.from_text("#ketama dialect=stable\na zone=x\nb zone=x\nc zone=y\n")
    assert set(zoned.lookup_many(KEYS, down=["x"])) == {"c"}
    assert set(zoned.lookup_many(KEYS, down=["zone=x"])) == {"c"}


@pytest.mark.parametrize(
    ("misuse", "raised"),
    [
        (lambda: Ring([]), KetamaError),
        (lambda: Ring(["a"], "nope"), KetamaError),
        (lambda: Ring("a:1"), TypeError),
        (lambda: Ring({"a": -1}), ValueError),
        (lambda: Ring({"a": 1.5}), TypeError),
        (lambda: Ring(["a"]).lookup(7), TypeError),
        (lambda: Ring(["a"]).lookup("\ud800"), UnicodeEncodeError),
        (lambda: Ring(["a"]).lookup("key", down="a"), TypeError),
        (lambda: Ring(["a"]).lookup("key", down=["a"]), KetamaError),
        (lambda: Ring(["a"]).lookup_many("key"), TypeError),
        (lambda: Ring(["a"]).group(["key", None]), TypeError),
        (lambda: Ring(["a"]).replicas("key", -1), ValueError),
        (lambda: ketama.Watch("missing"), KetamaError),
        (lambda: ketama.Watch("missing", -1), ValueError),
    ],
)
def test_misuse_raises(misuse, raised):
    with pytest.raises(raised):
        misuse()


def test_warnings_and_errors_are_pythons(write):
    with pytest.warns(KetamaWarning, match="line 2.*weight 30") as caught:
        ring = Ring.from_file(write("a:1 600\nb:1 300"))
    assert caught[0].filename == __file__ and len(ring.warnings) == 1
    assert pickle.loads(pickle.dumps(ring)).servers == {"a:1": 600, "b:1": 30}
    with warnings.catch_warnings(), pytest.raises(KetamaWarning, match="a:1 3"):
        warnings.simplefilter("error")
        Ring(["a:1:3"])
    with pytest.raises(KetamaError) as failure:
        Ring.from_file("missing")
    assert isinstance(failure.value.__cause__, FileNotFoundError)
    assert type(pickle.loads(pickle.dumps(failure.value))) is KetamaError


def test_a_watch_keeps_the_last_good_ring(write):
    watch, slow = ketama.Watch(write("a 1\n"), interval=0), ketama.Watch(write("a 1\n"), 3600)
    first = watch.ring
    write("a many\n")
    assert watch.ring is first and "line 1" in watch.error
    write("b 1\n")
    assert (watch.ring.lookup("key"), watch.changes, watch.error) == ("b", 1, None)
    assert (
        slow.ring.lookup("key") == "a"
        and pickle.loads(pickle.dumps(slow)).ring.lookup("key") == "b"
    )


@pytest.mark.filterwarnings("ignore:.*fork")
def test_threads_and_forks(write):
    path = write(TWO_TEXT)
    watch, expected = ketama.Watch(path, 0), Ring(TWO).lookup_many(KEYS)

    def agrees(_):
        return watch.ring.lookup_many(KEYS) == Ring.from_file(path).lookup_many(KEYS) == expected

    with ThreadPoolExecutor(4) as threads:
        results = threads.map(agrees, range(2000))
        for _ in range(20):
            if (child := os.fork()) == 0:
                os._exit(not agrees(None))
            assert os.waitpid(child, 0)[1] == 0
        assert all(results)


def test_the_fingerprint_is_the_one_that_the_manual_defines():
    lines = b"up planned hash=md5\n4294967295\ta:1\t\n"
    assert Ring(["a:1"]).fingerprint == hashlib.md5(lines).hexdigest()[:16]


def test_zones_in_a_list():
    ring = Ring(["a:1", "b:1", "c:1"], zones={"a:1": "x", "b:1": "x"})
    written = Ring.from_text("#ketama dialect=libketama\na:1 zone=x\nb:1 zone=x\nc:1\n")
    assert ring.fingerprint == written.fingerprint == pickle.loads(pickle.dumps(ring)).fingerprint
    assert set(ring.lookup_many(KEYS, down=["x"])) == {"c:1"}
    with pytest.raises(ValueError, match="not among the servers"):
        Ring(["a:1"], zones={"b:1": "x"})
