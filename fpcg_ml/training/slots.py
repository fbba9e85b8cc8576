"""A run's stage configs, and which of them it trains. Imports torch only if a config names a torch class."""

import inspect
import sys
from dataclasses import dataclass

from fpcg_ml import catalog
from fpcg_ml.errors import FpcgError
from fpcg_ml.tracking.processes import say
from fpcg_ml.training.settings import SLOTS, Recipe, Settings


@dataclass(frozen=True)
class Slots:
    """Each stage's config in full, its name, and which of them the user chose rather than left to default."""

    configs: dict[str, Settings]
    names: dict[str, str]
    chosen: frozenset[str]

    def describe(self, slot: str) -> str:
        return f"{slot}={self.names[slot]}"


def is_plain_module(config: Settings) -> bool:
    """Whether the config names a torch module, or a function that makes one, with no stage of its own."""
    target = catalog.import_target(config["_target_"])
    if (torch := sys.modules.get("torch")) is None:
        return False
    if inspect.isclass(target):
        return issubclass(target, torch.nn.Module)
    return isinstance(catalog.instantiate("model", config), torch.nn.Module)


def slots_to_fit(slots: Slots, recipe: Recipe, has_clean_signal: bool) -> list[str]:
    """The slots whose torch module is made, to be trained or given the weights of `init_from`."""
    plain = [slot for slot in SLOTS if is_plain_module(slots.configs[slot])]
    layered = [slot for slot in SLOTS if slots.configs[slot].get("layer")]
    chosen = [slot for slot in layered if slot in slots.chosen]
    if (asked := recipe.fit.stages) is not None:
        for slot in set(asked) - {*plain, *layered}:
            raise FpcgError(f"fit.stages names {slots.describe(slot)}, which has nothing to train.")
        return [slot for slot in SLOTS if slot in (*asked, *plain)]
    if plain:
        fitted = plain
    elif recipe.init_from:
        # With no stage named, the one that these recordings can teach.
        fitted = chosen or (layered[:1] if has_clean_signal else layered[-1:])
        if not fitted:
            raise FpcgError("init_from needs a stage with weights. Name one, as in detector=learned.")
    elif not recipe.wants_training:
        fitted = []
    elif chosen and recipe.is_explicit:
        fitted = chosen[:1]
    else:
        fitted = [slot for slot in layered if slot == "model"]
    if recipe.is_explicit and recipe.wants_training:
        for slot in (slot for slot in chosen if slot not in fitted):
            together = ",".join(each for each in SLOTS if each in (slot, *fitted))
            say(f"{slots.describe(slot)} is used as configured. fit.stages=[{together}] trains it too.")
    return fitted
