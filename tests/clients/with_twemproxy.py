"""redis-py, old or current, against the twemproxy whose port is the argument, as docs/deployment.md advises."""

import sys

import redis


def connect(**options):
    return redis.Redis("127.0.0.1", int(sys.argv[1]), password="change-me", socket_timeout=30, **options)


def is_refused(**options):
    try:
        connect(retry=None, **options).ping()
    except redis.ConnectionError:
        return True
    return False


if redis.VERSION < (3,):
    client = connect()
else:
    assert is_refused() and is_refused(protocol=2) and is_refused(driver_info=None)
    client = connect(protocol=2, driver_info=None)

keys = [f"{redis.__version__}:{number}" for number in range(20)]
pipe = client.pipeline(transaction=False)
for key in keys:
    pipe.incr(key, 2)
assert pipe.execute() == [2] * len(keys)
assert client.mget(keys) == [b"2"] * len(keys)
print("done")
