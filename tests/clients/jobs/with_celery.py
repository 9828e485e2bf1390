"""Celery, with zmesh as its broker and its store of results."""

import common
from celery import Celery

app = Celery(broker=common.URL, backend=common.URL)
# Its keys have nothing in common otherwise.
app.conf.broker_transport_options = {"global_keyprefix": "celery:"}
job = app.task(common.job)

if __name__ == "__main__":
    common.check_queue(
        ["celery:*"],
        common.python(
            "celery", "--app=with_celery", "worker", "--concurrency=2", "--loglevel=INFO", "-n", "{port}@test"
        ),
        ready="ready.",
        produce=lambda numbers: [job.apply_async([number], countdown=common.delay(number)) for number in numbers],
        result=lambda handle: handle.get(),
    )
