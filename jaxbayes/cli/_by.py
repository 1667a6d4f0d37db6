"""`--by`: a fit for each group of the rows of a long table."""

import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import pandas as pd

from jaxbayes._errors import FitWarning, InputError
from jaxbayes.cli._files import as_png, write_csv
from jaxbayes.io._report import Listing, Part, Summary
from jaxbayes.io.tables._table import Table

_GROUPS_SHOWN, _WARNINGS_SHOWN, _PLOTS_SHOWN = 20, 3, 6


class Layout(NamedTuple):
    """How one command words and writes its groups.

    Attributes:
        title, single: Its results in the plural, and one of them.
        figures: Columns of the overview, each from a fit's summary.
        tables: By file name, each from a fit and its group's columns.
        plot_size: In inches, for a fit.
        noun, nouns: For a group.
    """

    title: str
    single: str
    figures: Mapping[str, Callable[..., Any]]
    tables: Mapping[str, Callable[..., pd.DataFrame]]
    plot_size: Callable[[Any], tuple[float, float]]
    noun: str = "group"
    nouns: str = "groups"

    @property
    def outputs(self) -> tuple[str, ...]:
        return f"{self.nouns}.csv", *self.tables, "fits"


class GroupsSummary(Summary):
    """The summaries of all the groups, which print as one table."""

    def __init__(self, layout: Layout, by: str, groups: list[dict[str, Any]]) -> None:
        settings = next(one["settings"] for one in groups if "settings" in one)
        super().__init__({"by": by, layout.nouns: groups, "settings": settings})
        self._layout = layout

    def overview(self) -> pd.DataFrame:
        """A row for each group: its status, its figures, and any reason."""
        figures = self._layout.figures

        def row(one: dict[str, Any]) -> list[Any]:
            if "error" in one:
                return [one["name"], "not fitted", *[""] * len(figures), one["error"]]
            status = "converged" if one["converged"] else "doubtful"
            found = [figure(one) for figure in figures.values()]
            return [one["name"], status, *found, " ".join(one["warnings"])]

        columns = [self._layout.noun, "status", *figures, "reason"]
        return pd.DataFrame(map(row, self[self._layout.nouns]), columns=columns)

    def _title(self) -> str:
        layout, counts = self._layout, self.overview()["status"].value_counts()
        each = ", ".join(f"{count} {status}" for status, count in counts.items())
        return f"{layout.title} of {counts.sum()} {layout.nouns} by {self['by']}: {each}"

    def _findings(self) -> list[Part]:
        table = self.overview().drop(columns="reason")
        shown = table.sort_values("status", key=lambda s: s == "converged", kind="stable")
        cells = shown.head(_GROUPS_SHOWN).map(_in_words).to_numpy().tolist()
        some = f", {_GROUPS_SHOWN} shown" * (len(table) > _GROUPS_SHOWN)
        caption = f"The {self._layout.nouns}, with any that need attention first{some}"
        return [Listing(caption, [list(table.columns), *cells], [0, 1])]

    def _meanings(self) -> list[str]:
        layout = self._layout
        return [
            f"Each {layout.noun} is checked as a single {layout.single} is. {layout.outputs[0]} "
            "has every reason."
        ]

    def _verdict(self) -> tuple[str, list[str]]:
        layout, table = self._layout, self.overview().query("status != 'converged'")
        first = table.head(_WARNINGS_SHOWN)[[layout.noun, "reason"]]
        reasons = [f"{name}: {reason}" for name, reason in first.itertuples(index=False)]
        some = f", of which {_WARNINGS_SHOWN} are" * (len(table) > _WARNINGS_SHOWN)
        doubtful = f"{len(table)} {layout.noun if len(table) == 1 else layout.nouns}"
        return f"Do not rely on {doubtful}{some}:" if reasons else "Converged.", reasons


class Groups:
    """The groups in order of first appearance: their columns, and in time their fits.

    Args:
        by, values: Columns of the table. A row that has one of the values must name its group.
        parse: Gives a table's columns. Those that are pandas objects have a row for each line.
    """

    def __init__(
        self,
        layout: Layout,
        table: Table,
        by: str,
        values: list[str],
        parse: Callable[[Table], tuple[Any, ...]],
    ) -> None:
        keys = table[by].labels([table[name] for name in values])
        lines = {name: own.index for name, own in keys[keys != ""].groupby(keys, sort=False)}
        self.layout, self.by, self.names = layout, by, list(lines)
        self.columns: dict[Any, tuple[Any, ...]] = {}
        self.errors: dict[Any, str] = {}
        self.fits: dict[Any, Any] = {}
        try:
            # The whole column has the best evidence of its decimal mark and its form of date.
            whole = parse(table)
        except InputError:
            whole = None
        for name, own in lines.items():
            try:
                self.columns[name] = (
                    tuple(a.loc[own] if hasattr(a, "loc") else a for a in whole)
                    if whole
                    else parse(table.rows(own))
                )
            except InputError as error:
                self.errors[name] = str(error)

    def fit(self, fit_many: Callable[..., Any], **options: Any) -> Self:
        """`fit_many` takes a list for each of the columns, with an entry for each group."""
        fitted = list(self.columns)
        if fitted:
            with warnings.catch_warnings():
                # These count the groups, and here they have names.
                warnings.filterwarnings("ignore", r"\d+ of \d+ (series|data sets)", FitWarning)
                fits = fit_many(*map(list, zip(*self.columns.values(), strict=True)), **options)
            self.errors |= {fitted[i]: reason for i, reason in fits.errors.items()}
            self.fits = {name: fit for name, fit in zip(fitted, fits, strict=True) if fit}
        if not self.fits:
            first = next(iter(self.errors.values()), "")
            raise InputError(f"No {self.layout.noun} could be fitted. {first}")
        errors = {name: self.errors[name] for name in self.names if name in self.errors}
        notes = {fitted[i]: each for i, each in fits._notes.items()}
        fits._warn_of_troubles(self.fits, errors, notes, self.layout.nouns)
        return self

    def summary(self) -> GroupsSummary:
        return self._summary

    @cached_property
    def _summary(self) -> GroupsSummary:
        def of(name: str) -> dict[str, Any]:
            return self.fits[name].summary() if name in self.fits else {"error": self.errors[name]}

        return GroupsSummary(self.layout, self.by, [{"name": n, **of(n)} for n in self.names])

    def write(self, folder: Path) -> dict[str, bytes]:
        """Write the layout's outputs, and give the report's pictures by their captions."""
        layout = self.layout
        overview_path, *_, fits_path = (folder / name for name in layout.outputs)
        # Numbers, since a group's name may not be one that a file can have.
        files = {name: f"{i}.jaxbayes" for i, name in enumerate(self.names) if name in self.fits}
        fits_path.mkdir(exist_ok=True)
        for name, fit in self.fits.items():
            fit.save(fits_path / files[name])
        saved = set(files.values())
        for path in list(fits_path.glob("*.jaxbayes")):
            if path.stem.isdecimal() and path.name not in saved:
                path.unlink()
        overview = self.summary().overview()
        write_csv(overview_path, overview.assign(fit=[files.get(name) for name in self.names]))
        for file, table_of in layout.tables.items():
            tables = {name: table_of(fit, *self.columns[name]) for name, fit in self.fits.items()}
            write_csv(
                folder / file, pd.concat(tables, names=[layout.noun]).reset_index(layout.noun)
            )
        first = list(self.fits.items())[:_PLOTS_SHOWN]
        return {f"{self.by} {name}": as_png(fit.plot, layout.plot_size(fit)) for name, fit in first}


def _in_words(cell: Any) -> str:
    return f"{cell:.6g}" if isinstance(cell, float) else str(cell)
