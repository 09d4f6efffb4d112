"""Written against release 2.1.0. Never edit it to suit a later one."""

import pickle
import sys
from pathlib import Path

import ketama

KEYS = [str(number) for number in range(8)]
paths = sys.argv[1:]
rings = [ketama.Ring.from_file(path) for path in paths]
rings += [
    ketama.Ring.from_text("a:1 2\nb:1 1\nc:1 1\n"),
    ketama.Ring({"a:1": 2, "b:1": 1, "c:1": 1}, dialect="twemproxy hash=md5"),
    ketama.Ring([("a:1", 2), ("b:1", 1), ("c:1", 1)], "dalli"),
    pickle.loads(Path("ring.pickle").read_bytes()),
]
for ring in rings:
    down = ["east", list(ring.servers)[-1], "unknown:1"]
    diff = rings[0].diff(ring)
    print(ring.dialect, ring.servers, ring.shares(), ring.warnings)
    print(ring.lookup(b"user:1"), ring.lookup(key="user:1", down=down), ring.lookup_many(KEYS))
    print(ring.group(KEYS, down), ring.replicas("user:1", count=3, down=down))
    print(diff.moved, diff.needless, diff.least_possible, diff.modulo, diff.exact)

watch = pickle.loads(pickle.dumps(ketama.Watch(paths[0], interval=0)))
print(watch.ring.lookup("user:1"), watch.changes, watch.error)
continuum = ketama.Continuum(paths[0])
print(continuum.get_server("user:1"), continuum.get_points()[:2], ketama.hashi("test"))

nodes = list(rings[0].servers)
for make in [ketama.hasher("libmemcached", weights={nodes[0]: 3}), ketama.hasher(file=paths[0])]:
    hasher = make()
    for node in nodes:
        hasher.add_node(node)
    print([hasher.get_node(key) for key in KEYS])
    hasher.remove_node(nodes[0])
    print([hasher.get_node(key) for key in KEYS])
try:
    ketama.Ring([])
except ketama.KetamaError:
    print(issubclass(ketama.KetamaWarning, UserWarning))
