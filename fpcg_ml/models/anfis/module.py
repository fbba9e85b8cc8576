"""ANFIS as a differentiable module: a regressor, and a canceller."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from fpcg_ml.errors import FpcgError
from fpcg_ml.extractors.anfis.hybrid import MIN_RIDGE, fit_hybrid, scale_of
from fpcg_ml.extractors.anfis.membership import GRADE_FLOOR, grades
from fpcg_ml.extractors.anfis.rule_base import RuleBase, check_inputs
from fpcg_ml.extractors.anfis.stage import FARTHEST_INPUT, RANGE_TAIL, AnfisCanceller, count_inputs
from fpcg_ml.models.anfis.explain import describe_rules, plot_memberships
from fpcg_ml.stages import RATE_HZ

_BLOCK = 4096


class AnfisState(NamedTuple):
    """Per record: the delay line, the scales that the first chunk set, and the sums of least squares."""

    history: Tensor
    centre: Tensor
    half_range: Tensor
    level: Tensor
    gram: Tensor
    moment: Tensor
    samples: Tensor


class ANFIS(nn.Module):
    """A Sugeno fuzzy system in Jang's five layers (IEEE Trans. SMC 23, 665, 1993).

        w_r = prod_i mu_ri(x_i)        y = sum_r w_r (b_r + p_r . x) / sum_r w_r

    Inputs are scaled to -1 to 1, and beyond that range the outermost functions keep their grade. It serves as
    a regressor, through `fit` and `predict`, and as a canceller, whose inputs are `leads` reference channels
    at all `delays`: `error, state = anfis(primary, reference, state)`, with the shapes that `NLMS` takes.

    Args:
        inputs: The number of inputs of a regressor. A canceller has `leads` times the number of `delays`.
        functions: Membership functions mu for each input: one count, or one for each input. Every
            combination of them is a rule.
        clusters: That many rules instead, placed by k-means. Use it for more than three or four inputs.
        membership: The shape of mu: `bell`, `gaussian`, `triangle` or `trapezoid`.
        order: 1 for linear consequents, or 0 to drop p.
        learning: With `hybrid`, b and p come from ridge least squares, and only the parameters of mu take
            gradients. With `backprop`, all do.
        ridge: The penalty on b and p, against the mean squared error of the scaled target.
        delays: A canceller's delays of the reference, in samples.
        leads: How many reference channels a canceller reads.
        memory_s: How long a canceller's least squares remember.

    Example:
        >>> x = np.random.default_rng(0).uniform(-2, 2, (500, 2))
        >>> model = ANFIS(inputs=2, functions=3).fit(x, np.tanh(x[:, 0]) * x[:, 1])
        >>> model.predict(x).shape
        torch.Size([500])
    """

    input_centre: Tensor
    input_half_range: Tensor
    output_scale: Tensor
    placed: Tensor
    example_consequents: Tensor

    def __init__(
        self,
        inputs: int | None = None,
        functions: int | Sequence[int] = 2,
        *,
        clusters: int | None = None,
        membership: str = "bell",
        order: int = 1,
        learning: str = "hybrid",
        ridge: float = 1e-6,
        delays: Sequence[int] | None = None,
        leads: int = 1,
        memory_s: float = 30.0,
    ) -> None:
        super().__init__()
        if inputs is not None:
            check_inputs(inputs)
        if delays is None:
            delays = AnfisCanceller.delays if inputs is None else range(inputs // max(leads, 1))
        if inputs not in (None, count_inputs(leads, delays)):
            raise FpcgError(f"{leads} leads at {len(delays)} delays do not make {inputs} inputs.")
        inputs = leads * len(delays)
        functions = tuple(functions) if isinstance(functions, Sequence) else functions
        self._base = RuleBase.of(inputs, functions, clusters, membership, order)
        self._settings = AnfisCanceller(
            delays=tuple(delays),
            leads=leads,
            functions=functions,
            clusters=clusters,
            membership=membership,
            order=order,
            learning=learning,
            ridge=ridge,
            memory_s=memory_s,
        )
        self._hybrid = learning == "hybrid"
        self._input_names = [f"lead{lead + 1}[n-{delay}]" for lead in range(leads) for delay in delays]
        self.premises = nn.Parameter(
            torch.tensor(self._base.initial_premises(), dtype=torch.get_default_dtype())
        )
        self.consequents = nn.Parameter(
            torch.zeros(self._base.consequent_shape), requires_grad=not self._hybrid
        )
        self.register_buffer("input_centre", torch.zeros(inputs, 1))
        self.register_buffer("input_half_range", torch.ones(inputs, 1))
        self.register_buffer("output_scale", torch.tensor([0.0, 1.0]))
        self.register_buffer("placed", torch.tensor(False))
        # A hybrid canceller solves each record's own; those of the last one evaluated are kept to be read.
        self.register_buffer("example_consequents", torch.zeros_like(self.consequents))

    def _regressors(self, x: Tensor) -> Tensor:
        """Scaled inputs (..., inputs, samples) to (..., rules * terms, samples): layers 1 to 4."""
        base, premises = self._base, self.premises.to(x.dtype)
        grade = grades(base.shape, premises, x.clamp(-1, 1)[..., base.owner, :], torch)
        log_grade = torch.log(grade + GRADE_FLOOR)
        strengths = log_grade[..., base.rules, :].sum(dim=-2).softmax(dim=-2)
        terms = torch.cat([torch.ones_like(x[..., :1, :]), x[..., : base.order * x.shape[-2], :]], dim=-2)
        return (strengths.unsqueeze(-2) * terms.unsqueeze(-3)).flatten(-3, -2)

    def predict(self, x: Tensor | np.ndarray) -> Tensor:
        """(samples, inputs) to (samples,), differentiable in the inputs and the parameters."""
        scaled = _scaled(self._columns(x), self.input_centre, self.input_half_range)
        blocks = [self.consequents.flatten() @ self._regressors(part) for part in scaled.split(_BLOCK, dim=1)]
        return self.output_scale[0] + self.output_scale[1] * torch.cat(blocks)

    def fit(self, x: Tensor | np.ndarray, y: Tensor | np.ndarray, epochs: int = 20, lr: float = 0.02) -> Self:
        """Learn `y` (samples,) from `x` (samples, inputs) in full batches. `lr` is backprop's Adam rate."""
        columns, target = _array(self._columns(x)), _array(torch.as_tensor(y)).reshape(1, -1)
        if not (
            0 < columns.shape[1] == target.size and np.isfinite(columns).all() and np.isfinite(target).all()
        ):
            raise FpcgError("ANFIS needs finite samples, at least one, and one target for each.")
        self.example_consequents.zero_()
        self._input_names = [f"x{number + 1}" for number in range(len(columns))]
        if not self.placed:
            for buffer, value in zip(
                (self.input_centre, self.input_half_range), scale_of(columns), strict=True
            ):
                _assign(buffer, value)
            _assign(self.output_scale, np.array([target.mean(), target.std() or 1.0]))
        scaled = (columns - _array(self.input_centre)) / _array(self.input_half_range)
        self._place(scaled)
        if self._hybrid:
            mean, spread = _array(self.output_scale)
            ridge = self._settings.ridge
            fit = fit_hybrid(
                self._base, _array(self.premises), scaled, (target - mean) / spread, epochs, ridge
            )
            _assign(self.premises, fit.premises)
            _assign(self.consequents, fit.consequents)
            return self
        optimiser, wanted = torch.optim.Adam(self.parameters(), lr), torch.tensor(target[0]).to(self.premises)
        for _ in range(epochs):
            optimiser.zero_grad()
            ((self.predict(columns.T) - wanted) / self.output_scale[1]).square().mean().backward()
            optimiser.step()
        return self

    def _columns(self, x: Tensor | np.ndarray) -> Tensor:
        x = torch.as_tensor(x).to(self.premises)
        if x.ndim != 2 or x.shape[1] != len(self.input_centre):
            raise FpcgError(
                f"ANFIS inputs must be (samples, {len(self.input_centre)}), not {tuple(x.shape)}."
            )
        return x.T

    def _place(self, scaled: np.ndarray) -> None:
        if not self.placed and self._base.clustered:
            _assign(self.premises, self._base.initial_premises(scaled))
        self.placed.fill_(True)

    def forward(
        self, primary: Tensor, reference: Tensor, state: AnfisState | None = None
    ) -> tuple[Tensor, AnfisState]:
        """`primary` (batch, time) less what `reference` (batch, channels, time) predicts of it.

        Each record is scaled by its first chunk. Hybrid learning solves each record's own consequents from
        its chunks so far, this one included, as the stage does for a hop; backprop uses the shared ones.
        """
        x, state = self._canceller_inputs(primary, reference, state)
        design, consequents = self._regressors(x), self.consequents.flatten().to(x.dtype)
        if self._hybrid:
            state = self._remember(state, design, primary)
            consequents = self._least_squares(state.gram, state.moment, state.samples, consequents).to(
                x.dtype
            )
            if not self.training:
                self.example_consequents.copy_(consequents[-1].detach().view_as(self.consequents))
        return primary - state.level * (consequents.unsqueeze(-2) @ design).squeeze(-2), state

    @torch.no_grad()
    def solve(self, primary: Tensor, reference: Tensor) -> None:
        """The forward pass of hybrid learning: set the shared consequents to the best ones for this batch."""
        x, state = self._canceller_inputs(primary, reference, None)
        if not self.placed:
            self._place(_array(x.transpose(0, 1).flatten(1)))
        if self._hybrid:
            state = self._remember(state, self._regressors(x), primary)
            gram, moment, samples = (part.sum(dim=0) for part in (state.gram, state.moment, state.samples))
            self.consequents.copy_(self._least_squares(gram, moment, samples, 0.0).view_as(self.consequents))

    def _canceller_inputs(
        self, primary: Tensor, reference: Tensor, state: AnfisState | None
    ) -> tuple[Tensor, AnfisState]:
        if reference.ndim != 3 or reference.shape[::2] != primary.shape or not reference.shape[1]:
            raise FpcgError(
                f"ANFIS needs primary (batch, time) and reference (batch, channels, time), not "
                f"{tuple(primary.shape)} and {tuple(reference.shape)}."
            )
        delays, leads = self._settings.delays, self._settings.leads
        (batch, time), longest = primary.shape, max(delays)
        reference = nn.functional.pad(reference[:, :leads], (0, 0, 0, max(0, leads - reference.shape[1])))
        history = reference.new_zeros(batch, leads, longest) if state is None else state[0]
        line = torch.cat([history, reference], dim=2)
        inputs = torch.stack([line[:, :, longest - d : longest - d + time] for d in delays], dim=2).flatten(
            1, 2
        )
        state = self._first_state(primary, inputs, history) if state is None else AnfisState(*state)
        return _scaled(inputs, state.centre, state.half_range), state._replace(history=line[:, :, time:])

    def _first_state(self, primary: Tensor, inputs: Tensor, history: Tensor) -> AnfisState:
        if not primary.shape[1]:
            raise FpcgError("ANFIS takes its scales from the first chunk, which cannot be empty.")
        centre, half_range = (torch.tensor(part).to(inputs) for part in scale_of(_array(inputs), RANGE_TAIL))
        level = primary.detach().double().square().mean(dim=1, keepdim=True).sqrt().to(primary)
        size = self.consequents.numel() if self._hybrid else 0
        gram, moment, samples = (
            primary.new_zeros((len(primary), *shape), dtype=torch.float64)
            for shape in ((size, size), (size,), (1,))
        )
        return AnfisState(
            history, centre, half_range, torch.where(level > 0, level, 1.0), gram, moment, samples
        )

    def _remember(self, state: AnfisState, design: Tensor, primary: Tensor) -> AnfisState:
        """Gradients pass through this chunk's sums, so the premises know how least squares will answer."""
        design, target = design.double(), (primary / state.level).double()
        forgetting = float(np.exp(-primary.shape[1] / (RATE_HZ * self._settings.memory_s)))
        return state._replace(
            gram=forgetting * state.gram.detach() + design @ design.mT,
            moment=forgetting * state.moment.detach() + (design @ target.unsqueeze(-1)).squeeze(-1),
            samples=forgetting * state.samples + primary.shape[1],
        )

    def _least_squares(self, gram: Tensor, moment: Tensor, samples: Tensor, prior: Tensor | float) -> Tensor:
        trace = gram.diagonal(dim1=-2, dim2=-1).sum(dim=-1, keepdim=True)
        penalty = torch.maximum(self._settings.ridge * samples, MIN_RIDGE * trace)
        matrix = gram + torch.diag_embed(penalty.expand_as(moment))
        return torch.linalg.solve(matrix, (moment + penalty * prior).unsqueeze(-1)).squeeze(-1)

    @classmethod
    def from_stage(cls, stage: AnfisCanceller) -> Self:
        """The trainable module with the settings and parameters of a streaming stage."""
        shared = ("clusters", "membership", "order", "learning", "ridge", "delays", "leads", "memory_s")
        module = cls(functions=stage.functions, **{name: getattr(stage, name) for name in shared})
        module._settings = stage
        if stage.premises is not None:
            _assign(module.premises, stage.premises)
            module.placed.fill_(True)
        if stage.consequents is not None:
            _assign(module.consequents, stage.consequents)
        return module

    def to_stage(self) -> AnfisCanceller:
        """The streaming stage with the present parameters, for `build_pipeline`."""
        return replace(self._settings, premises=_array(self.premises), consequents=_array(self.consequents))

    def rules(self) -> str:
        """The rules in words, in the units of the data for a regressor and scaled ones for a canceller."""
        scales = (_array(part) for part in (self.input_centre, self.input_half_range, self.output_scale))
        shown = self.example_consequents if self.example_consequents.any() else self.consequents
        return describe_rules(self._base, self._input_names, _array(self.premises), _array(shown), *scales)

    def artifacts(self) -> dict[str, Any]:
        """The rules and a plot of the membership functions, by file name."""
        scales = _array(self.input_centre), _array(self.input_half_range)
        figure = plot_memberships(self._base, self._input_names, _array(self.premises), *scales)
        return {"anfis_rules.txt": self.rules(), "anfis_memberships.png": figure}


def _scaled(inputs: Tensor, centre: Tensor, half_range: Tensor) -> Tensor:
    return ((inputs - centre) / half_range).clamp(-FARTHEST_INPUT, FARTHEST_INPUT)


def _array(tensor: Tensor) -> np.ndarray:
    return np.array(tensor.detach().cpu().double().numpy(), order="C")


@torch.no_grad()
def _assign(tensor: Tensor, value: np.ndarray) -> None:
    tensor.copy_(torch.tensor(np.asarray(value)).reshape(tensor.shape))
