"""MkDocs hooks. The docs are written to be read in the repository; these make a site of the same files."""

import json
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

_ROOT = Path(__file__).parents[2]
_MOVED = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md", "docs/tutorial.ipynb": "tutorial.md"}
_RELATIVE_LINK = re.compile(r"(?<=\]\()(?![a-z]+:)[^)#\s]+")
_CODE_BLOCK = re.compile(r"(^ *```.*?^ *```)", re.DOTALL | re.MULTILINE)
_PUBLIC_ROW = re.compile(r"^\| `([\w.]+)` \| (`.+?`) \|", re.MULTILINE)


def on_config(config: MkDocsConfig) -> None:
    """Put the API reference, and every page that the navigation leaves out, in it."""
    sections = {title: pages for section in config.nav for title, pages in section.items()}
    sections["Python"][-1]["API reference"] = [{module: _reference_uri(module)} for module in _public_names()]
    for path in sorted((_ROOT / "docs").rglob("*.md")):
        page = path.relative_to(_ROOT / "docs").as_posix()
        if not any(page in pages for pages in sections.values()):
            folder = posixpath.dirname(page)
            homes = (
                pages for pages in sections.values() if folder and str(pages[0]).startswith(f"{folder}/")
            )
            next(homes, sections["Guides"]).append(page)


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the pages that are made from other files, and point all links at pages of the site."""
    linked: set[str] = set()
    for page in files.documentation_pages():
        page.content_string = _relinked(page.content_string, f"docs/{page.src_uri}", page.src_uri, linked)
    pages = {uri: _relinked(_markdown(_ROOT / origin), origin, uri, linked) for origin, uri in _MOVED.items()}
    pages["tutorial.md"] += "\n\n[Download this notebook](tutorial.ipynb)\n"
    pages |= {_source_uri(origin): "\n".join(_listing(origin)) for origin in linked}
    for module, names in _public_names().items():
        pages[_reference_uri(module)] = f"# {module}\n\n" + "".join(f"::: {module}.{n}\n\n" for n in names)
    for uri, text in pages.items():
        files.append(File.generated(config, uri, content=text))


def _public_names() -> dict[str, list[str]]:
    names: dict[str, list[str]] = {}
    for module, cell in _PUBLIC_ROW.findall(_markdown(_ROOT / "docs/python.md")):
        names.setdefault(module, []).extend(re.findall(r"`(\w+)`", cell))
    return names


def _reference_uri(module: str) -> str:
    return f"reference/{module}.md"


def _source_uri(origin: str) -> str:
    return f"source/{origin.lstrip('.')}.md"


def _markdown(path: Path) -> str:
    text = path.read_text(encoding="utf-8")
    return "\n\n".join(map(_cell, json.loads(text)["cells"])) if path.suffix == ".ipynb" else text


def _cell(cell: dict[str, Any]) -> str:
    source = "".join(cell["source"]).rstrip()
    return source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```"


def _relinked(text: str, origin: str, uri: str, linked: set[str]) -> str:
    """`text` of the file `origin`, as the page `uri`. Files outside docs/ that it links to join `linked`."""

    def relink(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(origin), link[0]))
        if target in _MOVED or target.startswith("docs/"):
            page = _MOVED.get(target, target.removeprefix("docs/"))
        elif (_ROOT / target).exists():
            linked.add(target)
            page = _source_uri(target)
        else:
            return link[0]  # MkDocs reports it
        return posixpath.relpath(page, posixpath.dirname(uri) or ".")

    parts = _CODE_BLOCK.split(text)
    parts[::2] = (_RELATIVE_LINK.sub(relink, prose) for prose in parts[::2])
    return "".join(parts)


def _listing(origin: str) -> Iterator[str]:
    """A page that shows a file of the repository, or the text files of a folder."""
    yield f"---\nsearch: {{exclude: true}}\n---\n# {origin}"
    top = _ROOT / origin
    for path in sorted(top.rglob("*.*")) if top.is_dir() else [top]:
        if path == top or path.suffix in (".py", ".yaml", ".md", ".sh", ".txt"):
            fence = f'{path.suffix[1:] or "text"} title="{path.relative_to(_ROOT).as_posix()}"'
            yield f"\n````{fence}\n{path.read_text(encoding='utf-8', errors='replace')}\n````"
