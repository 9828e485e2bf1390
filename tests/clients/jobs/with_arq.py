"""arq, whose workers all read the same jobs, and claim each with WATCH."""

import asyncio

import common
from arq.connections import RedisSettings, create_pool


async def job(_, number):
    return common.job(number)


class Settings:
    functions = (job,)
    redis_settings = RedisSettings(common.HOST, common.PORT)


async def produce(numbers):
    pool = await create_pool(Settings.redis_settings)
    return [await pool.enqueue_job("job", number, _defer_by=common.delay(number)) for number in numbers]


if __name__ == "__main__":
    with asyncio.Runner() as runner:
        common.check_queue(
            ["arq:*"],
            common.python("arq", "with_arq.Settings"),
            ready="redis_version",
            produce=lambda numbers: runner.run(produce(numbers)),
            result=lambda handle: runner.run(handle.result()),
        )
