"""python-redis-lock. The lock has no expiry, so its waiters depend on the list that signals a release."""

import threading
import time

import common
from redis import Redis
from redis_lock import Lock

TURNS = 50
owned = threading.Lock()


def contender(port):
    client = Redis(common.HOST, port, socket_timeout=common.PATIENCE)
    for _ in range(TURNS):
        with Lock(client, "door"):
            assert owned.acquire(blocking=False), "the lock has two owners"
            time.sleep(0.005)
            owned.release()
    return TURNS


common.begin(["lock*"])
print(sum(common.contend(contender)), "turns")
print("done")
