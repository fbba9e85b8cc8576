"""Who owns a run, whether it still lives, how it is stopped, and which cores it has."""

import os
import signal
import socket
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import psutil
from tqdm import tqdm

_CLOCK_SLACK_S = 5.0

T = TypeVar("T")
R = TypeVar("R")


def say(message: str) -> None:
    """Tell the user on stderr, without tearing a progress bar."""
    tqdm.write(message, file=sys.stderr)


def usable_cores() -> int:
    """The cores that this process may use: its share of a parallel sweep, or else all that it is allowed."""
    share = os.environ.get("OMP_NUM_THREADS", "")
    if share.isdigit() and int(share):
        return int(share)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """`map` on all usable cores, in order, and never far ahead of its reader. Kernels release the GIL."""
    if (cores := usable_cores()) == 1:
        yield from map(work, items)
        return
    from threadpoolctl import threadpool_limits

    pool, waiting = ThreadPoolExecutor(cores), deque[Future[R]]()
    try:
        with threadpool_limits(1, "blas"):
            for item in items:
                waiting.append(pool.submit(work, item))
                if len(waiting) > cores:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def process_token() -> str:
    """Host, process id and start time: unlike an id alone, it is not reused."""
    return f"{socket.gethostname()} {os.getpid()} {psutil.Process().create_time():.0f}"


def has_ended(token: str) -> bool:
    """Whether that process is known to be gone. Nothing is known about other hosts."""
    host, pid, started_s = token.rsplit(" ", 2)
    if host != socket.gethostname():
        return False
    try:
        process = psutil.Process(int(pid))
        is_another = abs(process.create_time() - float(started_s)) > _CLOCK_SLACK_S
        return is_another or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
    except psutil.AccessDenied:
        return False


def end_with(token: str) -> None:
    """End this worker when that process ends, as it cannot say so itself after kill -9."""

    def watch() -> None:
        while not has_ended(token):
            time.sleep(0.5)
        os._exit(1)

    if token != process_token() and not any(thread.name == token for thread in threading.enumerate()):
        threading.Thread(target=watch, name=token, daemon=True).start()


@contextmanager
def termination_as_interrupt() -> Iterator[None]:
    """Let SIGTERM and a closed terminal unwind the stack as Ctrl-C does. `nohup` keeps its effect."""
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    numbers = [number for number in numbers if signal.getsignal(number) != signal.SIG_IGN]
    previous = {number: signal.signal(number, signal.default_int_handler) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
