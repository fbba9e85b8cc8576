"""Runs plain functions side by side, so that a call which they all make is done once for all of them.

Each function runs in a greenlet, on the caller's thread, and pauses at `meet`. A stage therefore needs no
code of its own for its network to be batched across streams.
"""

import time
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

from greenlet import getcurrent, greenlet

Joint = Callable[[list[Any]], list[Any]]
"""Takes one argument from each caller, and gives each its result, or the exception to raise in it."""


class _Member(greenlet):
    cpu_s = 0.0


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
    outcomes: dict[_Member, Any] = {_Member(partial(outcome_of, work)): None for work in works}
    waiting: dict[tuple[Joint, Hashable], dict[_Member, Any]] = {}

    def resume(member: _Member, *result: Any) -> None:
        resumed_s = time.thread_time()
        said = member.switch(*result)
        member.cpu_s += time.thread_time() - resumed_s
        if member.dead:
            outcomes[member] = said
        else:
            waiting.setdefault(said[0], {})[member] = said[1]

    for member in outcomes:
        resume(member)
    while waiting:
        meeting = next(iter(waiting))
        arguments = waiting.pop(meeting)
        for member, result in zip(arguments, meeting[0](list(arguments.values())), strict=True):
            resume(member, result)
    joint_s = time.thread_time() - started_s - sum(member.cpu_s for member in outcomes)
    return [(outcome, member.cpu_s + joint_s / len(works)) for member, outcome in outcomes.items()]


def outcome_of(work: Callable[..., Any], *arguments: Any) -> Any:
    """What the call returns, or the exception that it raises."""
    try:
        return work(*arguments)
    except Exception as error:
        return error
