"""Where runs execute: in this process, in local processes, or on a Dask cluster. Each yields results as they end."""

import multiprocessing
import os
import signal
import sys
import threading
from asyncio import CancelledError
from collections.abc import Generator, Sequence
from contextlib import suppress
from multiprocessing.connection import wait
from typing import Any

from sb3_ev.study.run import Result, Run, execute

Results = Generator[tuple[Run, Result], None, None]
_CONNECT_SECONDS = 10


def in_this_process(runs: Sequence[Run]) -> Results:
    for run in runs:
        yield run, execute(run)


def in_local_processes(runs: Sequence[Run], jobs: int) -> Results:
    """Unlike in a process pool, a worker that dies takes only its own run with it."""
    context = multiprocessing.get_context("spawn")
    waiting = list(reversed(runs))
    workers: dict[Any, Any] = {}
    busy: dict[Any, Run] = {}
    idle: list[Any] = []
    try:
        while waiting or busy:
            while waiting and len(busy) < jobs:
                if not idle:
                    pipe, workers_end = context.Pipe()
                    workers[pipe] = context.Process(target=_serve, args=(workers_end,), daemon=True)
                    workers[pipe].start()
                    workers_end.close()
                    idle.append(pipe)
                pipe = idle.pop()
                busy[pipe] = waiting.pop()
                with suppress(OSError):  # A dead worker shows below.
                    pipe.send(busy[pipe])
            ready: list[Any] = wait(list(busy))
            for pipe in ready:
                try:
                    result = pipe.recv()
                    idle.append(pipe)
                except (EOFError, OSError):
                    workers[pipe].join()
                    result = Result(error=f"Its process died with exit code {workers[pipe].exitcode}.")
                yield busy.pop(pipe), result
    finally:
        for pipe, worker in workers.items():
            worker.kill()
            worker.join()
            pipe.close()


def _serve(pipe: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent answers Ctrl-C for all.
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with suppress(EOFError, BrokenPipeError):
        while True:
            pipe.send(execute(pipe.recv()))


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def on_dask(runs: Sequence[Run], address: str) -> Results:
    """The scheduler gives a lost worker's runs to the others."""
    import distributed

    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError as error:
        raise ConnectionError(f"No Dask scheduler answers at {address}. Start one with: dask scheduler") from error
    with client:
        if not client.nthreads():
            print(f"Waiting for workers. Start one with: dask worker {address} --nthreads 1", file=sys.stderr)
        futures = {client.submit(execute, run, pure=False): run for run in runs}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except (Exception, CancelledError) as error:
                result = Result(error=f"{type(error).__name__}: {error}")
            yield futures.pop(future), result
