"""The one way to Optuna, for `fpcg tune` and for the studies: TPE over a space, with an exact trial count."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import optuna
from optuna.trial import FrozenTrial, TrialState

from fpcg_ml.runs.search_space import Space, suggest

MAX_ATTEMPTS = 4
"""How often a trial may take its process down with it before it counts as failed."""
_TRIALS_BEFORE_PRUNING = 8

Objective = Callable[[optuna.Trial, dict[str, Any]], Sequence[float] | None]
"""From a trial and its settings to a value for each direction, or to None if it was stopped."""


def open_storage(url: str) -> optuna.storages.RDBStorage:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    options = {"connect_args": {"timeout": 120}} if url.startswith("sqlite") else None
    return optuna.storages.RDBStorage(url, options)


class Driver:
    """A study, in memory or under `name` in the database at `url`. Its first trial is `start`."""

    def __init__(
        self,
        space: Space,
        lower_is_better: Sequence[bool],
        start: Mapping[str, Any],
        seed: int,
        url: str | None = None,
        name: str | None = None,
    ) -> None:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self._space, self._seed = space, seed
        self._storage = open_storage(url) if url else None
        self.study = optuna.create_study(
            storage=self._storage,
            sampler=optuna.samplers.TPESampler(seed=seed),
            pruner=optuna.pruners.MedianPruner(n_startup_trials=_TRIALS_BEFORE_PRUNING),
            study_name=name,
            directions=["minimize" if lower else "maximize" for lower in lower_is_better],
            load_if_exists=True,
        )
        if not self.study.get_trials(deepcopy=False):
            self.study.enqueue_trial(dict(start))

    @property
    def finished(self) -> list[FrozenTrial]:
        return [trial for trial in self.study.get_trials(deepcopy=False) if trial.state.is_finished()]

    def run(
        self, objective: Objective, trials: int, session: str = "", lock: AbstractContextManager | None = None
    ) -> None:
        """Until the study has `trials`. Workers with one `session` and one `lock` may do so at once."""
        while True:
            with lock or nullcontext():
                trial = self._claim(trials, session)
            if trial is None:
                return
            values = objective(trial, suggest(trial, self._space))
            values = None if values is None or any(map(math.isnan, values)) else values
            # TPE ignores a FAIL, and would try diverging settings again and again; it learns from a PRUNED.
            state = TrialState.PRUNED if values is None else TrialState.COMPLETE
            self.study.tell(trial, values, state, skip_if_finished=True)

    def _claim(self, trials: int, session: str) -> optuna.Trial | None:
        """A trial that a killed session left open, else a new one, else None."""
        study = self.study
        begun = [trial for trial in study.get_trials(deepcopy=False) if trial.state != TrialState.WAITING]
        for left in (
            t for t in begun if t.state == TrialState.RUNNING and t.user_attrs.get("session") != session
        ):
            if self._storage is None or left.user_attrs.get("attempts", 0) >= MAX_ATTEMPTS:
                study.tell(left.number, state=TrialState.FAIL)
                continue
            self._reseed(left.number)
            study_id = self._storage.get_study_id_from_name(study.study_name)
            trial = optuna.Trial(
                study, self._storage.get_trial_id_from_study_id_trial_number(study_id, left.number)
            )
            break
        else:
            if len(begun) >= trials:
                return None
            self._reseed(len(begun))
            trial = study.ask()
        trial.set_user_attr("attempts", trial.user_attrs.get("attempts", 0) + 1)
        trial.set_user_attr("session", session)
        return trial

    def _reseed(self, number: int) -> None:
        """A stored study has one seed a trial, or workers and resumed searches would repeat their draws."""
        if self._storage:
            self.study.sampler = optuna.samplers.TPESampler(seed=(self._seed * 1_000_003 + number) % 2**32)
