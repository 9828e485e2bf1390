"""redis-py's client-side cache and Django's cache, against the two nodes whose ports are the arguments."""

import sys
import time

import redis
from django.conf import settings
from django.core.cache import caches
from redis.cache import CacheConfig

ports = [int(port) for port in sys.argv[1:]]
near, far = (redis.Redis("127.0.0.1", port) for port in ports)


def gets():
    return near.info("commandstats").get("cmdstat_get", {"calls": 0})["calls"]


cached = redis.Redis("127.0.0.1", ports[0], protocol=3, cache_config=CacheConfig())
for value in (b"old", b"new"):
    far.set("setting", value)
    deadline = time.monotonic() + 20
    while cached.get("setting") != value:
        assert time.monotonic() < deadline, "the cache keeps a value that a peer has replaced"
    before = gets()
    assert [cached.get("setting") for _ in range(100)] == [value] * 100
    assert gets() == before

BACKEND = "django.core.cache.backends.redis.RedisCache"
settings.configure(CACHES={str(port): {"BACKEND": BACKEND, "LOCATION": f"redis://127.0.0.1:{port}"} for port in ports})
here, there = (caches[str(port)] for port in ports)
limit = near.info("memory")["used_memory"] + 4_000_000
for node in (near, far):
    node.config_set("maxmemory-policy", "allkeys-lru")
    node.config_set("maxmemory", limit)

here.set("visits", 0)
for batch in range(100):
    here.set_many({f"page:{batch}:{number}": "x" * 4000 for number in range(40)})
    assert here.incr("visits") == batch + 1
    time.sleep(0.03)
assert near.wait(1, 20_000) == 1
assert there.get("visits") == 100
assert near.info("stats")["evicted_keys"] > 2000
assert 500 < near.dbsize() == far.dbsize()
for memory in (near.info("memory"), far.info("memory")):
    assert memory["used_memory"] - memory["mem_not_counted_for_evict"] < 1.25 * limit, memory
assert there.get("page:0:0") is None
assert there.get_or_set("page:0:0", "again") == "again"
print("done")
