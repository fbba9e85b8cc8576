"""LabChart's MATLAB export: one `data` vector, cut up by `datastart` and `dataend` (channels, blocks)."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fpcg_ml.errors import FpcgError
from fpcg_ml.formats.source import Block, Channel, Source, check_channel_count, spans


def is_labchart(variables: dict[str, Any]) -> bool:
    return {"data", "datastart", "dataend"} <= variables.keys()


def open_labchart_mat(variables: dict[str, Any]) -> Source:
    if "samplerate" not in variables:
        raise FpcgError("It is a truncated LabChart export: it has no samplerate.")
    check_channel_count(variables["datastart"].shape[0])
    return Source(
        "labchart_mat", [_block(variables, block) for block in range(variables["datastart"].shape[1])], []
    )


def _block(variables: dict[str, Any], block: int) -> Block:
    data, count = variables["data"], variables["datastart"].shape[0]

    def column(name: str, default: float) -> list[float]:
        values = variables[name][:, block : block + 1] if name in variables else np.full(count, default)
        return np.ravel(values).astype(np.float64).tolist()

    # The bounds count from 1 and include their end; -1 marks a channel that was off.
    bounds = [
        (int(first) - 1, int(last)) if first > 0 else (0, 0)
        for first, last in zip(column("datastart", -1), column("dataend", -1), strict=True)
    ]
    if any(not start <= stop <= max(data.shape) for start, stop in bounds):
        raise FpcgError(f"It is truncated or damaged: block {block + 1} reaches beyond the data.")
    titles, units = variables.get("titles", []), variables.get("unittext", [])
    channels = tuple(
        Channel(
            titles[index] if index < len(titles) and titles[index] else f"Channel {index + 1}",
            units[int(unit) - 1] or None if 1 <= unit <= len(units) else None,
            fs if 0 < fs < np.inf else None,
            stop - start,
        )
        for index, ((start, stop), fs, unit) in enumerate(
            zip(bounds, column("samplerate", 0), column("unittextmap", -1), strict=True)
        )
    )
    # 16-bit exports store counts, and the way back to units.
    gains, offsets = column("scaleunits", 1), column("scaleoffset", 0)

    def read(chosen: Sequence[int]) -> Iterator[np.ndarray]:
        for start, stop in spans(max(channels[index].samples or 0 for index in chosen), len(chosen)):
            chunk = np.full((len(chosen), stop - start), np.nan)
            for row, index in enumerate(chosen):
                cut = slice(bounds[index][0] + start, min(bounds[index][0] + stop, bounds[index][1]))
                values = np.ravel(data[:, cut] if data.shape[0] == 1 else data[cut, :])
                chunk[row, : len(values)] = (values.astype(np.float64) + offsets[index]) * gains[index]
            yield chunk

    return Block(channels, read)
