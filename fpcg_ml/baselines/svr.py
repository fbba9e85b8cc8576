"""The adaptive support vector regression denoiser of Wei et al., Sensors 21, 193 (2021), on scikit-learn."""

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np

from fpcg_ml.baselines.denoiser import Denoiser
from fpcg_ml.errors import FpcgError

_MAX_WINDOW_S = 2.0
_MAX_C = 1000


@dataclass
class SvrMemory:
    """The positions of C and gamma in their grids, and how often they were searched for."""

    choice: tuple[int, int] | None = None
    searches: int = 0


@dataclass(frozen=True)
class AdaptiveSvr(Denoiser):
    """Regresses each segment on time with the kernel exp(-gamma (t - t')^2), t in ms, and returns the fit.

    The segment is scaled to a peak of 1, and errors under `epsilon` are free. When the fit's mean square
    error passes `theta` times the segment's power, C and gamma are searched again by cross-validation: over
    the whole grid the first time, and then over every gamma and the neighbours of the C in use.
    """

    past_s: float = 0.03
    future_s: float = 0.03
    epsilon: float = 0.1
    theta: float = 0.1
    c_grid: tuple[float, ...] = (0.03, 0.1, 0.3, 1.0, 3.0)
    gamma_grid: tuple[float, ...] = (0.001, 0.003, 0.01, 0.03, 0.1)

    def __post_init__(self) -> None:
        grids = (self.c_grid, self.gamma_grid)
        if not all(isinstance(grid, tuple | list) and grid and min(grid) > 0 for grid in grids):
            raise FpcgError("SVR's c_grid and gamma_grid must be lists of positive numbers.")
        if max(self.c_grid) > _MAX_C:
            raise FpcgError(f"SVR's c_grid can reach {_MAX_C} at most: beyond that the solver hardly ends.")
        if not (0 <= self.epsilon < 1 and self.theta >= 0):
            raise FpcgError("SVR needs 0 <= epsilon < 1, and a theta of 0 or more.")
        if self.past_s + self.hop_s + self.future_s > _MAX_WINDOW_S:
            raise FpcgError(f"SVR's window can last {_MAX_WINDOW_S:g} s at most. Shorten hop_s or past_s.")

    def new_memory(self) -> SvrMemory:
        return SvrMemory()

    def denoise(self, memory: SvrMemory, samples: np.ndarray, keep: slice) -> np.ndarray:
        samples = samples.round(6)  # so that the solver takes the same path at any gain
        if memory.choice is None:
            return self._search_and_fit(memory, samples)[keep]
        fit = self._fit(memory.choice, samples)
        if np.mean((fit - samples) ** 2) > self.theta * np.mean(samples**2):
            fit = self._search_and_fit(memory, samples, fit)
        return fit[keep]

    def _search_and_fit(
        self, memory: SvrMemory, samples: np.ndarray, fit: np.ndarray | None = None
    ) -> np.ndarray:
        pairs = list(itertools.product(range(len(self.c_grid)), range(len(self.gamma_grid))))
        if before := memory.choice:
            pairs = [(c, gamma) for c, gamma in pairs if abs(c - before[0]) <= (gamma == before[1])]
        # Every other sample is held out. A held-out stretch would test extrapolation, not denoising.
        memory.choice = min(
            pairs, key=lambda pair: np.square(self._fit(pair, samples, 2) - samples)[1::2].sum()
        )
        memory.searches += 1
        return fit if fit is not None and memory.choice == before else self._fit(memory.choice, samples)

    def _fit(self, choice: tuple[int, int], samples: np.ndarray, step: int = 1) -> np.ndarray:
        """The regression at every sample, trained on every `step`th."""
        from sklearn.svm import SVR

        time_ms = np.arange(len(samples), dtype=np.float64)
        gamma = self.gamma_grid[choice[1]]
        svr = SVR(C=step * self.c_grid[choice[0]], gamma=gamma, epsilon=self.epsilon)
        svr.fit(time_ms[::step, None], samples[::step])
        # The samples are evenly spaced, so prediction is a convolution.
        weights = np.zeros(len(samples))
        weights[step * svr.support_] = svr.dual_coef_[0]
        kernel = _kernel(gamma)
        return np.convolve(weights, kernel)[len(kernel) // 2 :][: len(samples)] + svr.intercept_[0]


@cache
def _kernel(gamma: float) -> np.ndarray:
    reach = min(int(np.sqrt(30 / gamma)), 2000)
    return np.exp(-gamma * np.arange(-reach, reach + 1) ** 2)
