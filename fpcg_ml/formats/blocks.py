"""Which block of a file to read. Blocks that follow one another without a break count as one."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.roles import Selector, select
from fpcg_ml.formats.source import Block, Source, missing

_LONGEST_PAUSE_S = 2.0
"""LabVIEW loses a moment between the segments of one run when its loop is late."""
JITTER_S = 0.02
_FALSE_START_S = 5.0


def runs_of(source: Source) -> list[range]:
    """The 0-based numbers of the blocks of each uninterrupted run."""
    starts = [
        n for n, block in enumerate(source.blocks) if not n or not _continues(source.blocks[n - 1], block)
    ]
    return [range(start, stop) for start, stop in zip(starts, [*starts[1:], len(source.blocks)], strict=True)]


def _continues(before: Block, after: Block) -> bool:
    if before.channels != after.channels or after.pause_s is None:
        return False
    return -min(before.duration_s or 0.0, _LONGEST_PAUSE_S) <= after.pause_s <= _LONGEST_PAUSE_S


def join(blocks: Sequence[Block]) -> Block:
    """One block out of a run, with NaN where the pauses between its parts show lost samples."""
    if len(blocks) == 1:
        return blocks[0]

    def read(chosen: Sequence[int]) -> Iterator[np.ndarray]:
        fs, behind_s = blocks[0].channels[chosen[0]].fs or 0.0, 0.0
        yield from blocks[0].read(chosen)
        for before, block in pairwise(blocks):
            pause_s = (block.pause_s or 0.0) if _continues(before, block) else 0.0
            behind_s += pause_s
            # Start times from the computer's clock jitter, so a pause must also leave the run behind.
            if (lost_s := min(pause_s, behind_s)) > JITTER_S:
                behind_s -= lost_s
                yield from missing(round(lost_s * fs), len(chosen))
            yield from block.read(chosen)

    return replace(blocks[0], read=read, read_untimed=None, rows=sum(block.rows or 0 for block in blocks))


def choose_block(source: Source, block: int | str | None, selectors: Sequence[Selector]) -> Block:
    """`block` is a 1-based number, a range such as `2-5`, or a name. Without it, the only run that fits."""
    if block is not None:
        return _named_block(source, str(block).strip())
    runs = runs_of(source)
    joined = {run: join(source.blocks[run.start : run.stop]) for run in runs}
    usable = [run for run in runs if _has_channels(joined[run], selectors)] or runs
    usable = [run for run in usable if not is_empty(joined[run])] or usable[:1]
    usable = [run for run in usable if not is_false_start(joined[run])] or usable
    if len(usable) > 1:
        choices = "; ".join(_describe(run, joined[run]) for run in usable[:12]) + "; ..." * (len(usable) > 12)
        raise FpcgError(f"It holds {len(usable)} separate blocks. Choose one with --block: {choices}.")
    if len(runs) > 1:
        source.notes.append(
            f"Of {len(source.blocks)} blocks, took the only one that fits: "
            f"{_describe(usable[0], joined[usable[0]])}."
        )
    elif len(source.blocks) > 1:
        source.notes.append(f"Joined {len(source.blocks)} blocks that follow one another.")
    return joined[usable[0]]


def is_empty(block: Block) -> bool:
    return block.rows == 0 or all(channel.samples == 0 or channel.is_time for channel in block.channels)


def is_false_start(block: Block) -> bool:
    """Whether a block is too short to be the recording that was meant."""
    return is_empty(block) or (block.duration_s or _FALSE_START_S) < _FALSE_START_S


def label(run: range) -> str:
    return str(run.start + 1) if len(run) == 1 else f"{run.start + 1}-{run.stop}"


def _describe(run: range, block: Block) -> str:
    details = [block.name, f"{block.duration_s:.4g} s" if block.duration_s else ""]
    return label(run) + (f" ({', '.join(filter(None, details))})" if any(details) else "")


def _has_channels(block: Block, selectors: Sequence[Selector]) -> bool:
    try:
        for selector in selectors:
            select(block, selector)
    except FpcgError:
        return False
    return True


def _named_block(source: Source, name: str) -> Block:
    first, _, last = name.partition("-")
    if (
        first.isdecimal()
        and (last or first).isdecimal()
        and 1 <= int(first) <= int(last or first) <= len(source.blocks)
    ):
        blocks = source.blocks[int(first) - 1 : int(last or first)]
        if any(block.channels != blocks[0].channels for block in blocks):
            raise FpcgError(f"Blocks {name} differ in their channels or rates, so they cannot be joined.")
        if len(runs_of(replace(source, blocks=blocks))) > 1:
            source.notes.append(f"Blocks {name} were put end to end, without the pauses between them.")
        return join(blocks)
    numbers = [number for number, block in enumerate(source.blocks, 1) if block.name and block.name == name]
    if len(numbers) > 1:
        raise FpcgError(f"Blocks {', '.join(map(str, numbers[:12]))} are all called {name!r}. Give a number.")
    if numbers:
        return source.blocks[numbers[0] - 1]
    raise FpcgError(f"There is no block {name!r}. It has {len(source.blocks)}, numbered from 1.")
