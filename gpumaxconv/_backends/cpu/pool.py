"""Threads for `nogil` kernels.

Numba's own parallel layers are unsafe under threads or fork; a plain pool is safe under both.
"""

import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from contextvars import copy_context
from typing import Any, TypeAlias

import numpy as np

from gpumaxconv._core.config import config_context
from gpumaxconv._core.machine import worker_count
from gpumaxconv._core.progress import progress
from gpumaxconv._core.types import Array

# A task gets its number and a flag. Long kernels poll the flag and return early once it is set.
Task: TypeAlias = Callable[[int, Array], object]

WORTH_THREADS_SECONDS = 3e-4
_LONG_SECONDS = 0.5
_POLL_SECONDS = 0.1
NEVER_STOP = np.zeros(1, np.uint8)
_MOST_THREADS = 1024  # They start on demand, so this only has to exceed any sensible `workers`.
_LONGEST_PART_SECONDS = 0.05  # Ctrl-C is seen between two parts.


def _reset_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(_MOST_THREADS, "gpumaxconv")


_pool: ThreadPoolExecutor
_reset_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_pool)


def _start(work: Callable[[], None], threads: int) -> list[Future[None]]:
    futures = []
    # Once the main thread has ended, pools refuse work, but the user's other threads may still call.
    with suppress(RuntimeError):
        for _ in range(threads):
            futures.append(_pool.submit(copy_context().run, work))
    return futures


def run_tasks(task: Task, count: int, seconds: float, label: str = "gpumaxconv") -> None:
    """Run tasks 0 to `count` - 1, which may take `seconds` in all on one core."""
    workers = min(worker_count(), count) if count > 1 and seconds > WORTH_THREADS_SECONDS else 1
    long = seconds > _LONG_SECONDS
    if workers == 1 and not long:
        for number in range(count):
            task(number, NEVER_STOP)
        return

    stop, numbers, finished = np.zeros(1, np.uint8), itertools.count(), [0]
    # A pool thread holds `drain` until it next runs, which must not keep the task's arrays alive.
    held = [task]

    def drain() -> None:
        try:
            while not stop[0] and (number := next(numbers)) < count:
                held[0](number, stop)
                finished[0] += 1
        except BaseException:
            stop[0] = 1
            raise

    try:
        # On a long job the caller only waits: inside a kernel it would not see Ctrl-C.
        futures = _start(drain, workers if long else workers - 1)
        if long and futures:
            with progress(count, label) as advance:
                shown, running = 0, True
                while running:
                    running = bool(wait(futures, _POLL_SECONDS).not_done)
                    done = finished[0]
                    advance(done - shown)
                    shown = done
        else:
            drain()
        for future in futures:
            # A thread that has not woken up yet has nothing left to do.
            if not future.cancel():
                future.result()
    except BaseException:
        stop[0] = 1
        raise
    held.clear()


def run_ranges(task: Callable[[int, int], object], length: int, seconds: float) -> None:
    """Share out `task(first, stop)` over even parts of `range(length)`."""
    if seconds <= WORTH_THREADS_SECONDS:
        task(0, length)
        return
    parts = min(length, max(2 * worker_count(), int(seconds / _LONGEST_PART_SECONDS)))
    run_tasks(lambda part, _: task(length * part // parts, length * (part + 1) // parts), parts, seconds)


def concurrently(tasks: Sequence[Callable[[], Any]], seconds: float) -> list[Any]:
    """Each task's result. Few long tasks wake threads less often than many short stages would."""
    results: list[Any] = [None] * len(tasks)
    share = max(1, worker_count() // len(tasks))

    def run(number: int, _: Array) -> None:
        with config_context(workers=share):
            results[number] = tasks[number]()

    run_tasks(run, len(tasks), min(seconds, _LONG_SECONDS))
    return results


def ahead(tasks: Sequence[Callable[[], object]]) -> Iterator[int]:
    """Yield each task's number once it is done, in order. Another thread works through the later ones."""
    numbers, waiting = itertools.count(), dict(enumerate(tasks))
    futures: list[Future[object]] = [Future() for _ in tasks]

    def run_next() -> bool:
        number = next(numbers)
        if (task := waiting.pop(number, None)) is None:
            return False
        try:
            futures[number].set_result(task())
        except BaseException as error:
            futures[number].set_exception(error)
            raise
        return True

    def drain() -> None:
        while run_next():
            pass

    try:
        _start(drain, min(1, worker_count() - 1, len(tasks) - 1))
        for number, future in enumerate(futures):
            while not future.done() and run_next():
                pass
            future.result()
            yield number
    finally:
        waiting.clear()
