"""This module executes runs in this process, in local processes, or on a Dask cluster."""

import multiprocessing
import os
import signal
import sys
import threading
import uuid
from asyncio import CancelledError
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

import cloudpickle
import loky
import psutil
from loky.backend import get_context

from sb3_ev.study.running.run import Result, Run, execute

if TYPE_CHECKING:
    import distributed

Results = Generator[tuple[Run, Result], None, None]
_CONNECT_SECONDS = 10
#: Under this key the scheduler keeps the worker on which each run last started.
_STARTED_ON = "sb3-ev"
_FILES_PER_JOB = 10
_OTHER_FILES = 100


def run_all(runs: Sequence[Run], jobs: int, scheduler: str | None) -> Results:
    """Yield each run with its result, as they end."""
    if scheduler and runs:
        yield from _on_dask(runs, scheduler)
    elif jobs > 1:
        yield from _in_local_processes(runs, jobs)
    else:
        yield from ((run, execute(run)) for run in runs)


def _in_local_processes(runs: Sequence[Run], jobs: int) -> Results:
    """Give each job a pool of one worker, since a worker that dies fails every run in its pool.

    It also keeps each pool clear of Windows' limit of 63 processes to wait on.
    """
    # As under multiprocessing, workers import the main script, whose classes the settings may name.
    context = get_context("loky_init_main")
    new_pool = partial(loky.ProcessPoolExecutor, 1, context=context, initializer=_start_worker, initargs=(os.getpid(),))
    _allow_open_files(_FILES_PER_JOB * min(jobs, len(runs)) + _OTHER_FILES)
    waiting = list(reversed(runs))
    idle: list[loky.ProcessPoolExecutor] = []
    busy: dict[Future, tuple[Run, loky.ProcessPoolExecutor]] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < jobs:
                pool = idle.pop() if idle else new_pool()
                with suppress(loky.BrokenProcessPool):  # It died between runs, so the next one gets this run.
                    future = pool.submit(execute, waiting[-1])
                    busy[future] = waiting.pop(), pool
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                run, pool = busy.pop(future)
                error = future.exception()
                if not isinstance(error, loky.BrokenProcessPool):
                    idle.append(pool)
                yield run, _lost(error) if error else future.result()
    finally:
        for pool in (*idle, *(pool for _, pool in busy.values())):
            pool.shutdown(kill_workers=True)


def _allow_open_files(count: int) -> None:
    """Raise the limit on open files, since the usual 256 or 1,024 would not last for many pools' pipes."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < count:
            resource.setrlimit(resource.RLIMIT_NOFILE, (count if hard < 0 else min(count, hard), hard))


def _lost(error: BaseException) -> Result:
    result = Result.failure(error)
    codes = str(error).partition("The exit codes of the workers are {")[2].partition("}")[0]
    if codes:
        result.error = f"Its process died with exit code {codes.replace('EXIT(', '').rstrip(')').replace('(', ' ')}."
        result.traceback += result.error
    return result


def _start_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent answers Ctrl-C for all.
    multiprocessing.set_start_method(None, force=True)  # An environment starts its processes as it would anywhere.
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()


def _exit_with(parent: int) -> None:
    with suppress(psutil.Error):
        psutil.Process(parent).wait()
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            child.kill()
    os._exit(1)


def _on_dask(runs: Sequence[Run], address: str) -> Results:
    """Send the runs to a scheduler, which gives a lost worker's runs to the others."""
    import distributed

    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError as error:
        raise ConnectionError(f"No Dask scheduler answers at {address}. Start one with: dask scheduler") from error
    with client:
        if not client.nthreads():
            print(f"Waiting for workers. Start one with: dask worker {address} --nthreads 1", file=sys.stderr)
        while runs:
            bystanders = yield from _submit(client, runs)
            if len(bystanders) == len(runs):  # Workers die before any run starts, and would do so again.
                yield from bystanders
                return
            runs = [run for run, _ in bystanders]


def _submit(
    client: "distributed.Client", runs: Sequence[Run]
) -> Generator[tuple[Run, Result], None, list[tuple[Run, Result]]]:
    """Yield the results, and return the runs that Dask gave up on only because they waited on a dying worker."""
    import distributed

    # A scheduler unpickles its tasks. A local function goes by value and the run as bytes, so it imports none of ours.
    def unpack_and_execute(packed: bytes) -> bytes:
        import pickle

        return pickle.loads(packed)()

    keyed = {f"run-{uuid.uuid4().hex}": run for run in runs}
    futures = distributed.as_completed(loop=client.loop)
    for key, run in keyed.items():
        futures.add(client.submit(unpack_and_execute, cloudpickle.dumps(partial(_on_worker, run, key)), key=key))
    bystanders = []
    for future in futures:
        run = keyed[future.key]
        try:
            result = cloudpickle.loads(future.result())
        except (Exception, CancelledError) as error:
            result = Result.failure(error)
            if isinstance(error, ImportError):
                result.error = f"{result.error}. Install sb3-ev and the environment's packages on every worker."
            elif isinstance(error, distributed.KilledWorker):
                started_on = client.get_metadata([_STARTED_ON, future.key], None)
                if started_on != error.last_worker.address:
                    bystanders.append((run, result))
                    continue
        yield run, result
    return bystanders


def _on_worker(run: Run, key: str) -> bytes:
    import distributed

    # Dask's workers are daemons, which multiprocessing forbids to start the processes that some simulators need.
    multiprocessing.current_process().daemon = False
    announce = partial(distributed.get_client().set_metadata, [_STARTED_ON, key], distributed.get_worker().address)
    return cloudpickle.dumps(execute(run, announce))
