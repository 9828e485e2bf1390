"""redis-py against the two nodes whose ports are the arguments, in RESP2 and RESP3."""

import sys

import redis


def check(protocol):
    a, b = (
        redis.Redis("127.0.0.1", int(port), db=protocol, protocol=protocol, decode_responses=True)
        for port in sys.argv[1:]
    )
    assert a.info()["redis_version"].startswith("7.4")
    assert a.client_info()["lib-name"].startswith("redis-py")
    assert a.command()["zadd"]["first_key_pos"] == 1

    with a.pipeline() as pipe:
        pipe.watch("board")
        pipe.multi()
        pipe.zadd("board", {"ada": 1.5, "bob": 3}).hset("user", mapping={"name": "ada"}).expire("user", 1000)
        assert pipe.execute() == [2, 1, True]
    assert a.wait(1, 30_000) == 1
    assert b.zincrby("board", 2, "ada") == 3.5
    assert dict(b.zrange("board", 0, -1, withscores=True)) == {"bob": 3, "ada": 3.5}
    assert b.hgetall("user") == {"name": "ada"}
    assert 0 < b.ttl("user") <= 1000
    assert sorted(b.scan_iter()) == ["board", "user"]

    with a.pipeline() as pipe:
        pipe.watch("user")
        b.hset("user", "name", "bob")
        assert b.wait(1, 30_000) == 1
        pipe.multi()
        try:
            pipe.delete("user").execute()
        except redis.WatchError:
            assert a.hget("user", "name") == "bob"
        else:
            raise AssertionError("the peer's write did not break the watch")

    a.zadd("jobs", {"first": 1})
    assert list(b.bzpopmin("jobs", 30)) == ["jobs", "first", 1]

    with b.pubsub() as listener:
        listener.subscribe("news")
        assert listener.get_message(timeout=30)["type"] == "subscribe"
        a.publish("news", "hello")
        assert listener.get_message(timeout=30)["data"] == "hello"

    assert a.register_script("return redis.call('incrby', KEYS[1], ARGV[1])")(["hits"], [5]) == 5
    with a.lock("lock", timeout=1000) as lock:
        assert lock.extend(10)
    assert not a.exists("lock")


def refusal(client, **options):
    try:
        client("127.0.0.1", int(sys.argv[1]), **options).get("key")
    except (redis.ResponseError, redis.exceptions.RedisClusterException) as error:
        return str(error)
    raise AssertionError("it works, and docs/clients.md says that it does not")


check(2)
check(3)
assert "Cluster mode is not enabled" in refusal(redis.RedisCluster)
print("done")
