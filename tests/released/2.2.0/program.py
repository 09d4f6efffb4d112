"""Written against release 2.2.0. Never edit it to suit a later one."""

import sys

import ketama

rings = [ketama.Ring.from_file(path) for path in sys.argv[1:]]
rings.append(ketama.Ring({"a:1": 2, "b:1": 1, "c:1": 1}, "stable", zones={"a:1": "x", "b:1": "x"}))
for ring in rings:
    print(ring.fingerprint, ring.replicas("user:1", 2))
