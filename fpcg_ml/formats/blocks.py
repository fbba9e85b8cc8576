"""Which block of a file to read. Blocks that follow one another without a break count as one."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.roles import Selector, select
from fpcg_ml.formats.source import Block, Source, spans

_LONGEST_PAUSE_S = 2.0
"""LabVIEW loses a moment between the segments of one run when its loop is late."""
_FALSE_START_S = 5.0


def runs_of(source: Source) -> list[range]:
    """The 0-based numbers of the blocks of each uninterrupted run."""
    starts = [
        n for n, block in enumerate(source.blocks) if not n or _pause_s(source.blocks[n - 1], block) is None
    ]
    return [range(start, stop) for start, stop in zip(starts, [*starts[1:], len(source.blocks)], strict=True)]


def _pause_s(before: Block, after: Block) -> float | None:
    """The time between two blocks of one run, or None if they are of different runs."""
    if before.channels != after.channels or before.start_s is None or after.start_s is None:
        return None
    if not (duration_s := before.duration_s):
        return 0.0 if before.start_s <= after.start_s and not any(c.fs for c in before.channels) else None
    pause_s = after.start_s - before.start_s - duration_s
    return pause_s if -0.5 * duration_s < pause_s <= _LONGEST_PAUSE_S else None


def join(blocks: Sequence[Block]) -> Block:
    """One block out of a run, with NaN where its parts' start times show lost samples."""
    if len(blocks) == 1:
        return blocks[0]

    def read(chosen: Sequence[int]) -> Iterator[np.ndarray]:
        fs, done = blocks[0].channels[chosen[0]].fs or 0.0, 0
        for before, block in zip([None, *blocks], blocks, strict=False):
            lost = round(((before and _pause_s(before, block)) or 0.0) * fs)
            behind = round(((block.start_s or 0.0) - (blocks[0].start_s or 0.0)) * fs) - done
            # Start times from the computer's clock jitter, so a pause must also leave the run behind.
            for start, stop in spans(min(lost, behind) if min(lost, behind) > 0.02 * fs else 0, len(chosen)):
                done += stop - start
                yield np.full((len(chosen), stop - start), np.nan)
            for chunk in block.read(chosen):
                done += chunk.shape[1]
                yield chunk

    return replace(blocks[0], read=read, rows=sum(block.rows or 0 for block in blocks))


def choose_block(source: Source, block: int | str | None, selectors: Sequence[Selector]) -> Block:
    """`block` is a 1-based number, a range such as `2-5`, or a name. Without it, the only run that can be meant."""
    if block is not None:
        return _named_block(source, str(block).strip())
    runs = runs_of(source)
    joined = {run: join(source.blocks[run.start : run.stop]) for run in runs}
    usable = [run for run in runs if _has_channels(joined[run], selectors)] or runs
    usable = [run for run in usable if not is_false_start(joined[run])] or usable
    if len(usable) > 1:
        choices = "; ".join(_describe(run, joined[run]) for run in usable[:12]) + "; ..." * (len(usable) > 12)
        raise FpcgError(f"It holds {len(usable)} separate blocks. Choose one with --block: {choices}.")
    if len(runs) > 1:
        source.notes.append(
            f"Of {len(source.blocks)} blocks, took the only one that fits: {_describe(usable[0], joined[usable[0]])}."
        )
    elif len(source.blocks) > 1:
        source.notes.append(f"Joined {len(source.blocks)} blocks that follow one another.")
    return joined[usable[0]]


def is_false_start(block: Block) -> bool:
    """Whether a block is too short to be the recording that was meant."""
    empty = block.rows == 0 or all(channel.samples == 0 or channel.is_time for channel in block.channels)
    return empty or (block.duration_s or _FALSE_START_S) < _FALSE_START_S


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
    for block in source.blocks:
        if block.name and block.name == name:
            return block
    raise FpcgError(f"There is no block {name!r}. It has {len(source.blocks)}, numbered from 1.")
