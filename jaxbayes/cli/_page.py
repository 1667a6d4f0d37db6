"""report.html: one file with a fit's findings, plots, diagnostics and settings."""

import base64
import platform
from collections.abc import Mapping
from html import escape
from importlib import metadata

import jax

import jaxbayes
from jaxbayes.cli._options import in_flags
from jaxbayes.io._report import Listing, Summary, as_html, element, verdict_html

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 52em; margin: 2em auto; padding: 0 1em; overflow-wrap: break-word }
h1 { font-size: 1.5em; line-height: 1.25 }
h2 { font-size: 1.15em; margin-top: 2em; border-bottom: 1px solid #ddd }
table { display: block; overflow-x: auto; border-collapse: collapse; font-size: 0.92em;
        font-variant-numeric: tabular-nums }
th, td { padding: 0.15em 0.8em; vertical-align: top }
th { border-bottom: 1px solid #888 }
tbody tr:nth-child(even) { background: #f4f6f9 }
figure { margin: 1.5em 0 }
figcaption { color: #555; font-size: 0.92em }
img { max-width: 100%; max-height: 36em }
pre { background: #f4f6f9; padding: 0.8em; white-space: pre-wrap }
</style>"""
_LIMIT_OF_CHECKS = (
    "These checks are of the computation. Whether the model suits the data is for the plot, and "
    "for you, to say."
)


def page(summary: Summary, pictures: Mapping[str, bytes], command: str, digest: str | None) -> str:
    """`pictures` are PNG files by their captions, and `digest` is the table's SHA-256."""
    verdict, warnings = summary._verdict()
    return "\n".join(
        [
            _HEAD,
            element("title", summary._title()),
            element("h1", summary._title()),
            verdict_html(verdict, map(in_flags, warnings)),
            element("h2", "Findings"),
            *(_figure(caption, png) for caption, png in pictures.items()),
            as_html(summary._findings()),
            element("h2", "Diagnostics"),
            as_html([*summary._run(), *summary._meanings(), _LIMIT_OF_CHECKS]),
            element("h2", "To repeat this run"),
            element("pre", command),
            as_html([f"The table's SHA-256 is {digest}."] if digest else []),
            as_html([_installation(), _settings(summary)]),
            "</html>\n",
        ]
    )


def _figure(caption: str, png: bytes) -> str:
    """The picture is embedded, so that the report is one file."""
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    image = f'<img src="{source}" alt="{escape(caption)}">'
    return f"<figure>{image}{element('figcaption', caption)}</figure>"


def _installation() -> str:
    """A sentence on the versions, precision and devices that made the fit."""
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", "numpy"))
    return (
        f"Made by jaxbayes {jaxbayes.__version__} with Python {platform.python_version()}, "
        f"{versions}, in {jax.dtypes.canonicalize_dtype(float)} on {jax.device_count()} x "
        f"{jax.devices()[0].device_kind}."
    )


def _settings(summary: Summary) -> Listing:
    def shown(value: object) -> str:
        if isinstance(value, list):
            return ", ".join(map(str, value)) or "none"
        return "chosen by the fit" if value is None else str(value)

    rows = [[name, shown(value)] for name, value in summary["settings"].items()]
    return Listing("Every setting, defaults included", [["setting", "value"], *rows], [0, 1])
