"""From command-line overrides to plain configs, through Hydra. Imports no torch, so mistakes show at once."""

import difflib
import itertools
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from fpcg_ml import catalog
from fpcg_ml.errors import FpcgError

RunConfig = dict[str, Any]
"""conf/config.yaml as plain values, with `names`: the option chosen in each group."""

STAGE_GROUPS = ("sensor", "model", "detector", "rate")
GROUPS = ("data", "test_data", *STAGE_GROUPS, "protocol", "trainer", "search", "experiment")
REPEAT_KEYS = ("seed", "protocol.fold")
"""Runs that differ in these alone are repeats of one method."""
# Keys under these are checked against the class that takes them, which knows more than its YAML file.
_OPEN_KEY = re.compile(rf"(data|test_data|{'|'.join(STAGE_GROUPS)}|trainer|tracking\.tags)\.[^=]+=")
_MAX_GRID = 10_000


def allow_local_imports() -> None:
    """Let a `_target_` name a module in the working directory, without hiding installed ones."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))


def did_you_mean(word: str, known: Iterable[str]) -> str:
    known = sorted(known)
    close = difflib.get_close_matches(word, known, n=1)
    return f"Did you mean {close[0]}?" if close else f"Choose from: {', '.join(known) or 'nothing'}."


def flatten(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested mappings as one, with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        is_nested = isinstance(value, Mapping) and value
        flat |= flatten(value, f"{prefix}{key}.") if is_nested else {f"{prefix}{key}": value}
    return flat


def with_values(config: RunConfig, values: Mapping[str, Any]) -> RunConfig:
    """A copy with dotted keys set. A number in a key indexes a list."""

    def put(node: Any, path: list[str], value: Any) -> Any:
        if not path:
            return value
        if isinstance(node, list):
            return [put(item, path[1:], value) if str(i) == path[0] else item for i, item in enumerate(node)]
        # A name in `before` or `after` stands for a config to start from.
        node = {"use": node} if isinstance(node, str) else node or {}
        return node | {path[0]: put(node.get(path[0]), path[1:], value)}

    for key, value in values.items():
        config = put(config, key.split("."), value)
    return config


def expand_grid(overrides: Sequence[str]) -> list[tuple[list[str], list[str]]]:
    """Each combination of the swept values: all its overrides, and those among them that vary."""
    axes = []
    with _short_errors():
        for text, parsed in zip(
            overrides, OverridesParser.create().parse_overrides(list(overrides)), strict=True
        ):
            if not parsed.is_sweep_override():
                axes.append([text])
            elif parsed.is_discrete_sweep() and not parsed.is_hydra_override():
                values = itertools.islice(parsed.sweep_string_iterator(), _MAX_GRID + 1)
                axes.append([f"{parsed.get_key_element()}={value}" for value in dict.fromkeys(values)])
            else:
                raise FpcgError(f"{text} is not a grid. List its values, or search a range with 'fpcg tune'.")
    points = list(itertools.islice(itertools.product(*axes), _MAX_GRID + 1))
    if not 0 < len(points) <= _MAX_GRID:
        raise FpcgError(f"A grid must have 1 to {_MAX_GRID:,} points. Search a larger one with 'fpcg tune'.")
    return [(list(p), [text for text, axis in zip(p, axes, strict=True) if len(axis) > 1]) for p in points]


class Composer:
    """Composes from the shipped configs, then `config_dir`, then ./conf."""

    def __init__(self, config_dir: str | Path | None = None) -> None:
        if config_dir and not Path(config_dir).is_dir():
            raise FpcgError(f"The config folder {config_dir} does not exist.")
        folders = (Path(folder).resolve() for folder in (catalog.CONF_DIR, config_dir or "conf", "conf"))
        self.folders = [folder for folder in dict.fromkeys(folders) if folder.is_dir()]
        allow_local_imports()

    def find(self, group: str, name: str) -> Path | None:
        paths = (folder / group / f"{name}.yaml" for folder in self.folders)
        return next((path for path in paths if path.is_file()), None)

    def compose(self, overrides: Sequence[str]) -> RunConfig:
        with self.session(overrides) as (composed, _):
            names = dict(composed.hydra.runtime.choices)
            own = OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"])
            config: Any = OmegaConf.to_container(own, resolve=True, throw_on_missing=False)
        if missing := [key for key, value in flatten(config).items() if value == "???"]:
            raise FpcgError(f"{missing[0]} has no default. Add {missing[0]}=VALUE.")
        names["test_data"] = names.get("data@test_data")
        chosen = {group: names.get(group) and names[group].removesuffix("@file") for group in GROUPS}
        return dict.fromkeys(GROUPS[:-1]) | config | {"names": chosen}

    @contextmanager
    def session(self, overrides: Sequence[str]) -> Iterator[tuple[DictConfig, Any]]:
        """Hydra's own config for the overrides, and its config loader, which launchers need."""
        extra = ",".join(QuotedString(f"file://{f}", Quote.single).with_quotes() for f in self.folders[1:])
        with hydra.initialize_config_dir(str(self.folders[0]), "fpcg", "1.3"), _short_errors():
            arguments = [*map(self._for_hydra, overrides), f"hydra.searchpath=[{extra}]"]
            composed = hydra.compose("config", arguments, return_hydra_config=True)
            yield composed, GlobalHydra.instance().config_loader()

    def _for_hydra(self, override: str) -> str:
        key, equals, value = override.partition("=")
        if not equals and not key.startswith("~"):
            raise FpcgError(f"{override!r} is not an override. Write KEY=VALUE, as in model=nlms.")
        if _OPEN_KEY.match(override):
            # Hydra's grammar has no place for a space or a non-ASCII letter in a bare path.
            is_bare_path = key.endswith(".root") and not re.match(r"""['"\[$]|null$""", value)
            return f"++{key}={QuotedString(value, Quote.single).with_quotes() if is_bare_path else value}"
        group = key.lstrip("+")
        if group not in GROUPS or value == "null":
            return override
        folder = "data" if group == "test_data" else group
        return f"{'data@test_data' if group == 'test_data' else group}={self._option(folder, value)}"

    def _option(self, group: str, name: str) -> str:
        """The name of a config; a file, or a chain such as rls+svr, is first registered under one."""
        if self.find(group, name):
            return name
        if "," in name and not Path(name).is_file():
            raise FpcgError(f"{group}={name} has several values. Add -m to sweep over them.")
        if name.endswith((".yaml", ".yml")):
            node = read_yaml(Path(name))
            name = re.sub(r"[^\w-]", "_", Path(name).stem, flags=re.ASCII) + "@file"
        elif group == "model" and "+" in name:
            first, *rest = name.split("+")
            after = catalog.load_config(group, first).get("after") or []
            node = {"use": first, "after": [*after, *rest]}
        else:
            known = {path.stem for folder in self.folders for path in (folder / group).glob("*.yaml")}
            raise FpcgError(f"There is no {group} named {name!r}. {did_you_mean(name, known)}")
        ConfigStore.instance().store(name, node, group, "_global_" if group == "experiment" else None)
        return name


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        content = yaml.safe_load(path.read_text(encoding="utf-8-sig"))
    except (OSError, UnicodeError, yaml.YAMLError) as error:
        raise FpcgError(f"Cannot read the config {path}: {' '.join(str(error).split())}") from error
    if not isinstance(content, dict):
        raise FpcgError(f"The config {path} must be a mapping of keys to values.")
    return content


@contextmanager
def _short_errors() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        text = str(error).strip()
        if unknown := re.match(r"Could not override '([^']+)'\.\nTo append", text):
            known = {*flatten(read_yaml(catalog.CONF_DIR / "config.yaml")), *GROUPS} - {"defaults"}
            known |= {f"protocol.{key}" for key in ("val_fraction", "test_fraction", "folds", "fold")}
            close = difflib.get_close_matches(unknown[1], known - {unknown[1]}, n=1)
            advice = f"Did you mean {close[0]}?" if close else "--cfg shows the settings that there are."
            raise FpcgError(f"There is no setting {unknown[1]} in this config. {advice}") from error
        if sweep := re.match(r"Ambiguous value for argument '(.+)'|Sweep parameters '(.+)' requires", text):
            advice = "Add -m to sweep over it, or write a list as [a,b]."
            raise FpcgError(f"{sweep[1] or sweep[2]} has several values. {advice}") from error
        lines = [line.strip() for line in f"{text}\n{error.__cause__ or ''}".splitlines() if line.strip()]
        lines = [line for line in dict.fromkeys(lines) if not line.startswith(("See http", "object_type"))]
        raise FpcgError(f"Bad config or override: {'; '.join(lines[:3])}") from error
