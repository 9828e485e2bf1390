"""What the programs of this folder share. Their arguments are the ports of three nodes.

A queue's program is the producer, on the last node. Its workers, on the other two, load the same file as their
application, and find their node in the environment.
"""

import os
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import redis

HOST = "127.0.0.1"
PORT = int(os.environ.get("NODE_PORT") or sys.argv[-1])
URL = f"redis://{HOST}:{PORT}/0"
FOLDER = Path(__file__).resolve().parent
JOBS = 1000
# Seconds for a whole program. It is generous because it only matters when a test is about to fail.
PATIENCE = 400


def ports():
    return [int(port) for port in sys.argv[1:]]


def begin(patterns):
    """Makes these patterns exclusive, and has the program unwind if it is stopped or takes too long."""

    def give_up(number, _):
        # Not an Exception, which a library might catch.
        raise SystemExit(f"gave up at {signal.Signals(number).name}")

    for number in (signal.SIGALRM, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, give_up)
    signal.alarm(PATIENCE)

    manual = (FOLDER / "../../../docs/queues.md").read_text()
    cell = ", ".join(f"`{pattern}`" for pattern in patterns)
    assert f"| {cell} |" in manual, f"docs/queues.md has no row with {cell}"
    for pattern in patterns:
        redis.Redis(HOST, PORT).execute_command("CRDT.EXCLUSIVE", "ADD", pattern)


def job(number):
    """Notes a run in a file, so that the count does not depend on what is tested."""
    with open(os.environ["RUNS"], "a") as runs:
        runs.write(f"{number} {PORT}\n")
    # One worker is not to keep up with the producer alone.
    time.sleep(0.005)
    return number


def delay(number):
    """Seconds to put a job off for. Such a job goes through the library's schedule, which workers compete for too."""
    return 1 if number % 10 == 0 else None


def python(*arguments):
    return [sys.executable, "-m", *arguments]


def environment(port, runs):
    path = os.pathsep.join([str(FOLDER), os.environ.get("PYTHONPATH", "")])
    return os.environ | {"NODE_PORT": str(port), "RUNS": str(runs), "PYTHONPATH": path, "PYTHONUNBUFFERED": "1"}


@contextmanager
def worker(command, port, runs):
    """A worker and its log. It has a process group, so that its children end with it."""
    log = runs.with_name(f"{port}.log")
    with log.open("w") as output:
        process = subprocess.Popen(
            [part.format(port=port) for part in command],
            cwd=runs.parent,
            env=environment(port, runs),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        yield process, log
        # It finishes what it has begun, so a late second run is counted.
        process.terminate()
        process.wait()
    except BaseException:
        print(f"---- the worker on {port} ----\n{log.read_text()[-5000:]}", file=sys.stderr)
        raise
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def check_queue(patterns, command, ready, produce, result=None):
    """Checks that every job runs once, and that both nodes run some.

    `command` starts a worker, which prints `ready`. `produce` enqueues a job for each number. If the library keeps
    results, it returns their handles, and `result` waits for one.
    """
    begin(patterns)
    with tempfile.TemporaryDirectory() as folder:
        runs = Path(folder, "runs")
        runs.touch()

        def column(index):
            return Counter(int(line.split()[index]) for line in runs.read_text().split("\n")[:-1])

        def wait_until(condition):
            while not condition():
                assert all(process.poll() is None for process, _ in workers), "a worker has quit"
                time.sleep(0.2)

        try:
            with ExitStack() as stack:
                workers = [stack.enter_context(worker(command, port, runs)) for port in ports()[:-1]]
                wait_until(lambda: all(ready in log.read_text() for _, log in workers))
                handles = produce(range(JOBS))
                wait_until(lambda: len(column(0)) == JOBS)
                if result:
                    assert [result(handle) for handle in handles] == list(range(JOBS))
        finally:
            print(f"{len(column(0))} jobs ran; the runs on each port: {dict(column(1))}")
        again = column(0) - Counter(range(JOBS))
        assert not again, f"these ran again: {dict(again)}"
        assert set(column(1)) == set(ports()[:-1]), "a node ran no job"
    print("done")


def contend(contender):
    """Calls `contender` with a port, from two threads for each node at once, and yields what the calls return."""
    everyone = ports() * 2
    start, outcomes = threading.Barrier(len(everyone)), queue.SimpleQueue()

    def run(port):
        start.wait()
        try:
            outcomes.put(contender(port))
        except Exception as error:  # noqa: BLE001
            outcomes.put(error)

    for port in everyone:
        # One that hangs must not keep the program from ending.
        threading.Thread(target=run, args=(port,), daemon=True).start()
    for _ in everyone:
        if isinstance(outcome := outcomes.get(), Exception):
            raise outcome
        yield outcome
