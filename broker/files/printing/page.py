"""Writes a document as one HTML page, which loads nothing else and runs no script."""

import base64
import hashlib
from decimal import Decimal
from pathlib import Path

import jinja2

from broker.files.printing.printable import Printable, PrintedValue

_STYLE = Path(__file__).with_name("page.css").read_text(encoding="utf-8")
_STYLE_DIGEST = base64.b64encode(hashlib.sha256(_STYLE.encode()).digest()).decode()

CONTENT_SECURITY_POLICY = (
    f"default-src 'none'; style-src 'sha256-{_STYLE_DIGEST}'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'"
)
"""The header to serve a page with. It allows the page's own style, and nothing else."""


def _shown(value: PrintedValue) -> str:
    return f"{value:,f}" if isinstance(value, Decimal) else value or ""


_TEMPLATE = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
).get_template("page.html", globals={"shown": _shown, "style": _STYLE})


def write_page(document: Printable) -> bytes:
    return _TEMPLATE.render(document=document).encode(errors="replace")
