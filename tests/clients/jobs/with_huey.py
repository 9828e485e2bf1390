"""Huey, with its schedule and its results."""

import common
from huey import RedisHuey

huey = RedisHuey(url=common.URL)
job = huey.task()(common.job)


def enqueue(number):
    delay = common.delay(number)
    return job.schedule((number,), delay=delay) if delay else job(number)


if __name__ == "__main__":
    common.check_queue(
        ["huey.*"],
        common.python("huey.bin.huey_consumer", "with_huey.huey", "--workers=2"),
        ready="Huey consumer started",
        produce=lambda numbers: [enqueue(number) for number in numbers],
        result=lambda handle: handle.get(blocking=True),
    )
