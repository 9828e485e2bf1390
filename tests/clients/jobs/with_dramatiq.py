"""Dramatiq, whose script names only the key `dramatiq`, and writes to others that begin with that."""

import common
import dramatiq
from dramatiq.brokers.redis import RedisBroker

dramatiq.set_broker(RedisBroker(url=common.URL))


@dramatiq.actor
def job(number):
    common.job(number)


def produce(numbers):
    for number in numbers:
        delay = common.delay(number)
        job.send_with_options(args=(number,), delay=delay and delay * 1000)


if __name__ == "__main__":
    common.check_queue(
        ["dramatiq*"],
        common.python("dramatiq", "with_dramatiq", "--processes=1", "--threads=2"),
        ready="Worker process is ready",
        produce=produce,
    )
