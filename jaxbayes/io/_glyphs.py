"""A figure that warns once of the characters that its font lacks. Matplotlib warns of each."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from matplotlib.figure import Figure

from jaxbayes._errors import MissingGlyphsWarning, in_brief, warn

_MISSING = re.compile(
    r"Glyph (\d+) .*missing from|Matplotlib currently does not support .* natively"
)


class OneWarningFigure(Figure):
    """Text is set whenever the figure is measured or drawn, which may be long after `plot`."""

    _has_warned = False

    def draw(self, renderer: Any) -> None:
        with self._gathering_glyphs():
            super().draw(renderer)

    def get_tightbbox(self, *args: Any, **kwargs: Any) -> Any:
        with self._gathering_glyphs():
            return super().get_tightbbox(*args, **kwargs)

    @contextmanager
    def _gathering_glyphs(self) -> Iterator[None]:
        missing: list[str] = []
        show = warnings.showwarning

        def gather(message: Warning | str, *rest: Any) -> None:
            if not (found := _MISSING.match(str(message))):
                show(message, *rest)
            elif found[1]:
                missing.append(chr(int(found[1])))

        with warnings.catch_warnings():
            warnings.filterwarnings("always", _MISSING.pattern)
            warnings.showwarning = gather  # type: ignore[assignment]
            yield
        if missing and not self._has_warned:
            self._has_warned = True
            warn(
                f"The plot's font lacks {in_brief(dict.fromkeys(missing))}, so it shows boxes in "
                "their place. Set font.family in matplotlibrc or rcParams to a font that has them.",
                MissingGlyphsWarning,
            )
