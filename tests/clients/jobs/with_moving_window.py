"""The moving window of `limits`, hit on every node at once."""

import common
from limits import parse, storage, strategies

LIMIT = parse("100/day")


def admitted(user):
    def contender(port):
        limiter = strategies.MovingWindowRateLimiter(storage.storage_from_string(f"redis://{common.HOST}:{port}"))
        return sum(limiter.hit(LIMIT, user) for _ in range(LIMIT.amount // 2))

    return list(common.contend(contender))


common.begin(["LIMITS:*"])
for user in ("ada", "bob", "cy", "dee", "eve"):
    counts = admitted(user)
    assert sum(counts) == LIMIT.amount, counts
print("done")
