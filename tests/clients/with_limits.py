"""The rate limiter `limits` against the two nodes whose ports are the arguments."""

import sys

from limits import parse, storage, strategies

stores = [storage.storage_from_string(f"redis://127.0.0.1:{port}") for port in sys.argv[1:]]
limit = parse("4/day")

for strategy in (strategies.FixedWindowRateLimiter, strategies.SlidingWindowCounterRateLimiter):
    limiters, user = [strategy(store) for store in stores], strategy.__name__
    for turn in range(6):
        assert limiters[turn % 2].hit(limit, user) == (turn < 4), (user, turn)
        assert stores[turn % 2].get_connection().wait(1, 30_000) == 1
    assert limiters[0].get_window_stats(limit, user).remaining == 0
    limiters[0].clear(limit, user)
    assert stores[0].get_connection().wait(1, 30_000) == 1
    assert limiters[1].hit(limit, user)

assert stores[1].reset() > 0
print("done")
