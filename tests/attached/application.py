"""As application.php, with stock Django and its PyMemcacheCache."""

import json
import random
import sys
from pathlib import Path

from django.conf import settings
from django.core.cache import caches

_, servers, action = sys.argv
backend = {
    "BACKEND": "django.core.cache.backends.memcached.PyMemcacheCache",
    "LOCATION": Path(servers).read_text().split(),
    "KEY_PREFIX": "shop",
    "TIMEOUT": None,
    # pymemcache stores this before the key, and does not hash it.
    "OPTIONS": {"key_prefix": b"own:"} if Path("key_prefix").exists() else {},
}
settings.configure(CACHES={"default": backend})
cache = caches["default"]

path = Path("database.json")
database = {} if action == "store" else json.loads(path.read_text())
found = cache.get_many(list(database))
misses = sum(value is not None and key not in found for key, value in database.items())
stale = sum(value != database[key] for key, value in found.items())

for number in range({"store": 500, "write": 20, "read": 0}[action]):
    key = f"usér:{number if action == 'store' else random.randrange(500)}"
    if action == "write" and number % 4 == 0:
        database[key] = None
        cache.delete(key)
    else:
        database[key] = random.randbytes(8).hex()
        cache.set(key, database[key])
path.write_text(json.dumps(database))
print(misses, stale, end="")
