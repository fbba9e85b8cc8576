"""The channel roles of a live stream, by the rules that hold for files."""

from collections.abc import Sequence

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.roles import Selector, choose_roles
from fpcg_ml.formats.source import Block, Channel
from fpcg_ml.recording import Layout


def live_layout(
    channels: int | Sequence[str],
    fs: float,
    sensor: str,
    abdominal: Selector,
    thoracic: Selector,
    trained: Layout | None,
) -> tuple[Layout, list[str]]:
    """The layout, and notes on what was guessed. Channels that say nothing take the roles of `trained`."""
    names = (
        tuple(f"channel {row + 1}" for row in range(channels))
        if isinstance(channels, int)
        else tuple(channels)
    )
    # No samples have come yet, so the channels count as filled and distinct.
    block = Block(tuple(map(Channel, names)), lambda rows: iter([np.eye(len(rows))]))
    notes: list[str] = []
    try:
        belly, chest = choose_roles(block, sensor, abdominal, thoracic, notes)
    except FpcgError:
        if trained is None or len(trained.names) != len(names) or (abdominal, thoracic) != (None, None):
            raise
        belly, chest = list(trained.abdominal), list(trained.thoracic)
        belly_text, chest_text = (",".join(str(row + 1) for row in rows) or "none" for rows in (belly, chest))
        notes = [f"Channel roles as in the bundle: --abdominal {belly_text} --thoracic {chest_text}"]
    return Layout(float(fs), names, tuple(belly), tuple(chest), sensor), notes
