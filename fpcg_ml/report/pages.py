"""What the pages of runs and leaderboards share: their templates, and figures inside them."""

import base64
import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from fpcg_ml.report.tables import format_cell

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def render_page(template: str, **values: Any) -> str:
    """HTML with no script and no outside asset, in which a user's text stays text."""
    loader = FileSystemLoader(Path(__file__).parent / "templates")
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.filters["cell"] = format_cell
    return environment.get_template(template).render(values)


def png_bytes(figure: "Figure") -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    return image.getvalue()


def png_uri(image: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(image).decode()
