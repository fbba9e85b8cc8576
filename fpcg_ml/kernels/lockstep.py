"""Runs plain functions side by side, so that a call which they all make is done once for all of them.

Each function runs in a greenlet, on the caller's thread, and pauses at `meet`. A stage therefore needs no
code of its own for its network to be batched across streams.
"""

import threading
import time
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

from greenlet import getcurrent, greenlet

Joint = Callable[[list[Any]], list[Any]]
"""Takes one argument from each caller, and gives each its result, or the exception to raise in it."""


class _Member(greenlet):
    """Runs one function after another, since a new greenlet must ask the system for its stack of frames."""

    cpu_s = 0.0
    work: Any = None
    outcome: Any = None

    def run(self, _: None) -> None:
        # Both pass as attributes, since a paused greenlet would keep its arguments, and so a stream, alive.
        while True:
            self.outcome = outcome_of(self.work)
            self.parent.switch(None, None)


class _Idle(threading.local):
    def __init__(self) -> None:
        self.members: list[_Member] = []


_IDLE = _Idle()


def is_in_lockstep() -> bool:
    return type(getcurrent()) is _Member


def meet(joint: Joint, kind: Hashable, argument: Any) -> Any:
    """Wait for the other functions, and share one call of `joint` with those that bring the same `kind`."""
    result = getcurrent().parent.switch((joint, kind), argument)
    if isinstance(result, Exception):
        raise result
    return result


def run_in_lockstep(works: Sequence[Callable[[], Any]]) -> list[Any]:
    """The result of each function, or the exception that it raised."""
    return [outcome for outcome, _ in timed_in_lockstep(works)]


def timed_in_lockstep(works: Sequence[Callable[[], Any]]) -> list[tuple[Any, float]]:
    """The same, each with its seconds of CPU: its own, and an even share of the joint calls."""
    started_s = time.thread_time()
    if len(works) == 1:
        return [(outcome_of(works[0]), time.thread_time() - started_s)]
    idle = _IDLE.members
    members = [idle.pop() if idle else _Member() for _ in works]
    waiting: dict[tuple[Joint, Hashable], dict[_Member, Any]] = {}

    def resume(paused: Iterable[_Member], values: Iterable[Any]) -> None:
        resumed_s = time.thread_time()
        for member, value in zip(paused, values, strict=True):
            meeting, argument = member.switch(value)
            paused_s = time.thread_time()
            member.cpu_s, resumed_s = member.cpu_s + paused_s - resumed_s, paused_s
            if meeting:
                waiting.setdefault(meeting, {})[member] = argument

    for member, work in zip(members, works, strict=True):
        member.work, member.cpu_s, member.parent = work, 0.0, getcurrent()
    resume(members, [None] * len(members))
    while waiting:
        meeting = next(iter(waiting))
        arguments = waiting.pop(meeting)
        resume(arguments, meeting[0](list(arguments.values())))
    joint_s = time.thread_time() - started_s - sum(member.cpu_s for member in members)
    timed = [(member.outcome, member.cpu_s + joint_s / len(works)) for member in members]
    for member in members:
        member.work = member.outcome = None
    idle += members
    return timed


def outcome_of(work: Callable[..., Any], *arguments: Any) -> Any:
    """What the call returns, or the exception that it raises."""
    try:
        return work(*arguments)
    except Exception as error:
        return error
