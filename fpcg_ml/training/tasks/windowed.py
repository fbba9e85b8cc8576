"""What the tasks of plain networks share: `output = module(x)` on windows of unit RMS."""

from abc import abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fpcg_ml.errors import FpcgError
from fpcg_ml.models.onnx_export import NotExportableError
from fpcg_ml.runtime.network_stages import Network, unit_rms
from fpcg_ml.stages import RATE_HZ
from fpcg_ml.training.examples import Example
from fpcg_ml.training.export import TorchNetwork, exported_network, frozen
from fpcg_ml.training.tasks.base import Batch, Task


class WindowedTask(Task):
    takes_loss = True
    _frame_samples = 1

    @abstractmethod
    def _wanted_shape(self, x: Tensor, output: Any) -> str | None:
        """What the module should have returned, if it did not."""

    @property
    def _shape(self) -> tuple[int, int]:
        """(channels, time) of a window."""
        empty, window_s = self.setup.empty, self.setup.fit.window_s or self.defaults.window_s
        return len(empty.abdominal) + len(empty.thoracic), max(1, round(window_s * RATE_HZ))

    def _scaled(self, example: Example) -> tuple[np.ndarray, float]:
        """The module's input, and the RMS of its first channel."""
        if (example.abdominal, len(example.signals)) != (len(self.setup.empty.abdominal), self._shape[0]):
            raise FpcgError(
                "A network takes one number of channels, and these recordings differ in theirs. "
                "Choose the same for all with data.abdominal and data.thoracic."
            )
        x, rms = unit_rms(example.signals, example.valid)
        return x.astype(np.float32), float(rms[0, 0])

    def rehearse(self, batch: Batch) -> None:
        self._check_shape(batch["x"])
        super().rehearse(batch)
        self._network(self.setup.budget_s)

    def _check_shape(self, x: Tensor) -> None:
        with torch.no_grad():
            output = self.module(x)
        if wanted := self._wanted_shape(x, output):
            given = (
                f"shape {tuple(output.shape)}" if isinstance(output, Tensor) else f"a {type(output).__name__}"
            )
            raise FpcgError(
                f"{type(self.module).__name__} returned {given} for x of shape {tuple(x.shape)}, which is "
                f"(batch, channels, time). {wanted}"
            )

    def _network(self, budget_s: float) -> Network:
        """The module in ONNX, or else in torch, with the reason in `not_exportable`."""
        x = torch.randn(1, *self._shape, generator=torch.Generator().manual_seed(0))
        self._check_shape(x.to(next(self.module.parameters(), x).dtype))  # which also sizes lazy layers
        network = TorchNetwork(
            graph=b"",
            name=type(self.module).__name__,
            abdominal=len(self.setup.empty.abdominal),
            thoracic=len(self.setup.empty.thoracic),
            window_samples=x.shape[2],
            frame_samples=self._frame_samples,
            hop_samples=self._frame_samples,
            module=frozen(self.module)[0].float(),
        )
        asked_s = self.setup.fit.lookahead_s
        if asked_s and asked_s > self.setup.budget_s:
            raise FpcgError(f"fit.lookahead_s can be {self.setup.budget_s:.2f} at most after these stages.")
        network = network.within(asked_s or budget_s)
        if self.not_exportable is None:
            try:
                return exported_network(network, x)
            except NotExportableError as error:
                self.not_exportable = str(error)
        return network
