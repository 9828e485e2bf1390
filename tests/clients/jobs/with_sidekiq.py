"""Debian's Sidekiq, with its schedule and its retries. The Ruby is in sidekiq_app.rb."""

import os
import subprocess

import common

APP = str(common.FOLDER / "sidekiq_app.rb")


def produce(numbers):
    subprocess.run(["ruby", APP, *map(str, numbers)], env=os.environ | {"NODE_PORT": str(common.PORT)}, check=True)


common.check_queue(
    ["queue:*", "schedule", "retry"],
    ["sidekiq", "--require", APP, "--concurrency", "2"],
    ready="ready for jobs",
    produce=produce,
)
