"""From command-line overrides to a RunConfig, through Hydra. Imports no torch, so mistakes show at once."""

import difflib
import itertools
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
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
from fpcg_ml.runs.config import COMPONENT_GROUPS, GROUPS, STAGE_GROUPS, RunConfig, did_you_mean, flatten

# Keys under these are checked against the class that takes them, which knows more than its YAML file.
_OPEN_GROUPS = ("data", "test_data", *STAGE_GROUPS, "trainer", *COMPONENT_GROUPS, r"tracking\.tags")
_OPEN_KEY = re.compile(rf"({'|'.join(_OPEN_GROUPS)})\.[^=]+=")
_PATH_KEYS = ("bundle", "predictions", "init_from", "resume")
_LIST_GROUPS = ("augment", "callbacks", "logger", "metrics")
_DEFAULTS = (("data", "synthetic_pcg"), ("protocol", "holdout"), ("trainer", "default"))
"""Nobody has chosen these, so a ./conf that serves another Hydra program must not replace them."""
_MAX_GRID = 10_000


def allow_local_imports() -> None:
    """Let a `_target_` name a module in the working directory, without hiding installed ones."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))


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
    """Composes from `config_dir`, then ./conf, then the shipped configs."""

    def __init__(self, config_dir: str | Path | None = None) -> None:
        if config_dir and not Path(config_dir).is_dir():
            raise FpcgError(f"The config folder {config_dir} does not exist.")
        folders = (Path(folder).resolve() for folder in (catalog.CONF_DIR, config_dir or "conf", "conf"))
        self.folders = [folder for folder in dict.fromkeys(folders) if folder.is_dir()]
        allow_local_imports()

    def find(self, group: str, name: str) -> Path | None:
        """The user's config of that name, or else the shipped one."""
        paths = (folder / group / f"{name}.yaml" for folder in (*self.folders[1:], self.folders[0]))
        return next((path for path in paths if path.is_file()), None)

    def main_link(self, chain: str) -> str:
        """Of a chain such as nlms+unet, the model that trains and takes the settings under `model`."""
        links = chain.split("+")
        for link in links:
            if self._own("model", link) or catalog.load_config("model", link).get("about", {}).get(
                "untrained"
            ):
                return link
        return links[0]

    def compose(self, overrides: Sequence[str]) -> RunConfig:
        with self.session(overrides) as (composed, _):
            names = dict(composed.hydra.runtime.choices)
            names["test_data"] = names.get("data@test_data")
            own = OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"])
            config: Any = OmegaConf.to_container(own, resolve=True, throw_on_missing=False)
            _refuse_unused(config, OmegaConf.to_yaml(own) if config.keys() - _known_keys() else "")
        if hidden := self._hidden(names):
            others = [text for text in overrides if text.lstrip("+").partition("=")[0] not in hidden]
            return self.compose([*(f"{group}={path}" for group, path in hidden.items()), *others])
        if missing := [key for key, value in flatten(config).items() if value == "???"]:
            raise FpcgError(f"{missing[0]} has no default. Add {missing[0]}=VALUE.")
        chosen = {group: names.get(group) and names[group].removesuffix("@file") for group in GROUPS}
        for group in _LIST_GROUPS:  # callbacks.NAME.KEY works for one entry as it does for several
            entry = config.get(group)
            if isinstance(entry, dict) and "_target_" in entry and isinstance(entry.get(chosen[group]), dict):
                entry |= entry.pop(chosen[group])
        keys = {text.lstrip("+").partition("=")[0] for text in overrides}
        if "optimizer.lr" in keys:
            if "fit.lr" in keys and config["fit"]["lr"] != config["optimizer"]["lr"]:
                raise FpcgError("fit.lr is another name for optimizer.lr. Set only one of them.")
            config["fit"]["lr"] = None
        return RunConfig.of(dict.fromkeys(GROUPS[:-1]) | config | {"names": chosen})

    @contextmanager
    def session(self, overrides: Sequence[str]) -> Iterator[tuple[DictConfig, Any]]:
        """Hydra's own config for the overrides, and its config loader, which launchers need."""
        extra = ",".join(QuotedString(f"file://{f}", Quote.single).with_quotes() for f in self.folders[1:])
        with hydra.initialize_config_dir(str(self.folders[0]), "fpcg", "1.3"), _short_errors():
            arguments = [*map(self._for_hydra, overrides), f"hydra.searchpath=[{extra}]"]
            composed = hydra.compose("config", arguments, return_hydra_config=True)
            yield composed, GlobalHydra.instance().config_loader()

    def _own(self, group: str, name: str) -> Path | None:
        """The user's config of that name, unless it is a copy of the shipped one, as in a clone."""
        path, shipped = self.find(group, name), self.folders[0] / group / f"{name}.yaml"
        return None if path and shipped.is_file() and path.read_bytes() == shipped.read_bytes() else path

    def _hidden(self, names: Mapping[str, str | None]) -> dict[str, Path]:
        """The user's configs in whose place Hydra has taken shipped ones of the same name."""
        hidden = {}
        for group in GROUPS:
            folder, name = "data" if group == "test_data" else group, str(names.get(group))
            is_shipped = (self.folders[0] / folder / f"{name}.yaml").is_file()
            if is_shipped and (group, name) not in _DEFAULTS and (own := self._own(folder, name)):
                hidden[group] = own
        return hidden

    def _for_hydra(self, override: str) -> str:
        key, equals, value = override.partition("=")
        if not equals and not key.startswith("~"):
            raise FpcgError(f"{override!r} is not an override. Write KEY=VALUE, as in model=nlms.")
        if key == "model" and value.strip("'\"").endswith(".fpcg"):
            key, override = "bundle", f"bundle={value}"
        if key in _PATH_KEYS or _OPEN_KEY.match(override):
            # Hydra's grammar has no place for a space or a non-ASCII letter in a bare path.
            is_path = key in _PATH_KEYS or key.endswith(".root")
            is_bare_path = is_path and not re.match(r"""['"\[$]|null$""", value)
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
        if group in _LIST_GROUPS and re.fullmatch(r"\[.*\]", name):
            parts = [part.strip() for part in name[1:-1].split(",") if part.strip()]
            node: dict[str, Any] = {Path(part).stem: read_yaml(self._file(group, part)) for part in parts}
            ConfigStore.instance().store(name := "+".join(node) + "@file", node, group)
            return name
        if "," in name and not Path(name).is_file():
            raise FpcgError(f"{group}={name} has several values. Add -m to sweep over them.")
        if name.endswith((".yaml", ".yml")):
            node = read_yaml(Path(name))
            name = re.sub(r"[^\w-]", "_", Path(name).stem, flags=re.ASCII) + "@file"
        elif group == "model" and "+" in name:
            node = self._chain(name)
        else:
            node = read_yaml(self._file(group, name))
        ConfigStore.instance().store(name, node, group, "_global_" if group == "experiment" else None)
        return name

    def _chain(self, name: str) -> dict[str, Any]:
        links, main = name.split("+"), self.main_link(name)
        node: dict[str, Any] = read_yaml(path) if (path := self._own("model", main)) else {"use": main}
        own, index = catalog.load_config("model", node), links.index(main)
        if before := links[:index]:
            node["before"] = [*before, *(own.get("before") or ())]
        if after := links[index + 1 :]:
            node["after"] = [*(own.get("after") or ()), *after]
        return node

    def _file(self, group: str, name: str) -> Path:
        if path := Path(name) if name.endswith((".yaml", ".yml")) else self.find(group, name):
            return path
        known = {path.stem for folder in self.folders for path in (folder / group).glob("*.yaml")}
        raise FpcgError(f"There is no {group} named {name!r}. {did_you_mean(name, known)}")


@cache
def _known_keys() -> set[str]:
    return {*read_yaml(catalog.CONF_DIR / "config.yaml"), *GROUPS} - {"defaults"}


def _refuse_unused(config: Mapping[str, Any], unresolved: str) -> None:
    """A key of the user's own at the top is a variable, which some other value must refer to."""
    for key in sorted(config.keys() - _known_keys()):
        if not re.search(rf"\$\{{[^}}]*\b{re.escape(key)}\b", unresolved):
            close = difflib.get_close_matches(key, _known_keys(), n=1)
            advice = f"Did you mean {close[0]}?" if close else "For a label, use tracking.tags.NAME=VALUE."
            raise FpcgError(f"There is no setting {key}, and no other value refers to it. {advice}")


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        # Through OmegaConf, as Hydra reads it: to PyYAML, 1e-3 is text.
        content: Any = OmegaConf.to_container(OmegaConf.create(path.read_text(encoding="utf-8-sig")))
    except (OSError, UnicodeError, yaml.YAMLError, OmegaConfBaseException, AssertionError) as error:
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
