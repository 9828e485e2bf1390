"""RQ, with its forking worker and its scheduler."""

import time
from datetime import timedelta

import common
from redis import Redis
from rq import Queue

queue = Queue(connection=Redis.from_url(common.URL))


def enqueue(number):
    if delay := common.delay(number):
        return queue.enqueue_in(timedelta(seconds=delay), common.job, number)
    return queue.enqueue(common.job, number)


def result(job):
    while (value := job.return_value(refresh=True)) is None:
        time.sleep(0.1)
    return value


common.check_queue(
    ["rq:*"],
    common.python("rq.cli", "worker", "--with-scheduler", "--url", f"redis://{common.HOST}:{{port}}/0"),
    ready="Listening on",
    produce=lambda numbers: [enqueue(number) for number in numbers],
    result=result,
)
