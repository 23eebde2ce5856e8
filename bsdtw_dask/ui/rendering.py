"""Filling in the pages. Every value is escaped unless it is marked as markup."""

import base64
import hashlib
from importlib.resources import files
from typing import Any

import jinja2
from markupsafe import Markup

from bsdtw_dask.ui.drawing.excerpt import COLOURS
from bsdtw_dask.version import __version__


def render(page: str, parts: tuple[str, ...] = (), **values: Any) -> str:
    """A page with its style and script inside, after any `parts` of that. No other script runs."""
    folder = files("bsdtw_dask.ui") / "pages"
    script = "".join((folder / f"{name}.js").read_text("utf-8") for name in (*parts, page))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bsdtw_dask.ui", "pages"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template(f"{page}.html").render(
        script=Markup(script), script_digest=digest, colours=COLOURS, version=__version__, **values
    )
