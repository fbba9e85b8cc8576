"""The public names keep working, and the docs point at things that exist.

After adding a name or an argument, record it with: python tests/released/test_promises.py
"""

import importlib
import inspect
import json
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
RECORD = Path(__file__).with_name("public_names.json")


def documented_names():
    for module, names in re.findall(
        r"^\| `((?:fpcg_ml|data_modules)[\w.]*)` \| (.*?) \|", (ROOT / "docs/python.md").read_text(), re.M
    ):
        for name in re.findall(r"`(\w+)`", names):
            yield f"{module}.{name}", getattr(importlib.import_module(module), name)


def arguments(function):
    """`name` if it is compulsory and `name=` if not; `*name` if it cannot be given by position."""
    by_name = (inspect.Parameter.KEYWORD_ONLY, inspect.Parameter.VAR_KEYWORD)
    optional = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    return " ".join(
        "*" * (each.kind in by_name) + name + "=" * (each.default is not each.empty or each.kind in optional)
        for name, each in inspect.signature(function).parameters.items()
    )


def signatures():
    found = {}
    for name, value in documented_names():
        found[name] = "" if name.endswith("Error") else arguments(value)
        for method, function in (
            inspect.getmembers(value, inspect.isroutine) if inspect.isclass(value) else ()
        ):
            if not method.startswith("_") and (getattr(function, "__module__", None) or "").startswith(
                ("fpcg_ml", "data_modules")
            ):
                found[f"{name}.{method}"] = arguments(function)
    return found


def accepts_old_calls(old, new):
    old, new = old.split(), new.split()
    by_position = [each.rstrip("=") for each in old if not each.startswith("*")]
    return (
        [each.rstrip("=") for each in new[: len(by_position)]] == by_position
        and {each.strip("*=") for each in old} <= {each.strip("*=") for each in new}
        and all(each.endswith("=") or each.lstrip("*") in [o.lstrip("*") for o in old] for each in new)
    )


@pytest.mark.parametrize(
    ("new", "accepted"),
    [("a b= *c=", True), ("a= b= c= d=", True), ("b= a *c=", False), ("a b *c=", False), ("a b=", False)],
)
def test_the_check_tells_a_break_from_an_addition(new, accepted):
    assert accepts_old_calls("a b= *c=", new) == accepted


def test_public_names_take_the_calls_that_they_took():
    recorded, present = json.loads(RECORD.read_text()), signatures()
    assert present.keys() == recorded.keys()
    assert [name for name in recorded if not accepts_old_calls(recorded[name], present[name])] == []


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


if __name__ == "__main__":
    RECORD.write_text(json.dumps(signatures(), indent=1) + "\n")
