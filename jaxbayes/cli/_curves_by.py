"""`jaxbayes curve --by`: a fit for each series of a long table."""

import warnings
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

import jaxbayes
from jaxbayes._errors import FitWarning, InputError
from jaxbayes.cli._columns import read_named_table
from jaxbayes.cli._curve_columns import choose_columns, curve_table, parse_columns
from jaxbayes.cli._files import as_png, write_csv
from jaxbayes.io._report import Listing, Part, Summary
from jaxbayes.io.tables._cells import parse_names

OUTPUTS = ("series.csv", "jumps.csv", "curve.csv", "fits")
_SERIES_SHOWN, _WARNINGS_SHOWN, _PLOTS_SHOWN = 20, 3, 6


class SeriesSummary(Summary):
    """The summaries of all the series, which print as one table."""

    def _title(self) -> str:
        counts = _overview(self["series"])["status"].value_counts()
        each = ", ".join(f"{count} {status}" for status, count in counts.items())
        return f"Curves of {len(self['series'])} series by {self['by']}: {each}"

    def _findings(self) -> list[Part]:
        table = _overview(self["series"]).drop(columns="reason")
        shown = table.sort_values("status", key=lambda s: s == "converged", kind="stable")
        rows = [list(table.columns), *shown.head(_SERIES_SHOWN).map(str).to_numpy().tolist()]
        some = f", {_SERIES_SHOWN} shown" * (len(table) > _SERIES_SHOWN)
        return [Listing(f"The series, with any that need attention first{some}", rows, [0, 1])]

    def _meanings(self) -> list[str]:
        return ["Each series is checked as a single curve is. series.csv has every reason."]

    def _verdict(self) -> tuple[str, list[str]]:
        table = _overview(self["series"]).query("status != 'converged'")
        reasons = [
            f"{row.series}: {row.reason}" for row in table.head(_WARNINGS_SHOWN).itertuples()
        ]
        some = f", of which {_WARNINGS_SHOWN} are" * (len(table) > _WARNINGS_SHOWN)
        return f"Do not rely on {len(table)} series{some}:" if reasons else "Converged.", reasons


class SeriesOfTable:
    """The series in order of first appearance: their columns, and in time their fits."""

    def __init__(self, given: dict[str, Any]) -> None:
        table = read_named_table(given)
        names = choose_columns(table, given)
        keys = parse_names(table.cells[names.by], table.cells[names.y] != "")
        lines = dict(iter(keys[keys != ""].groupby(keys, sort=False)))
        self.by, self.names = names.by, list(lines)
        self.columns: dict[str, tuple[Any, ...]] = {}
        self.errors: dict[str, str] = {}
        self.fits: dict[str, jaxbayes.CurveFit] = {}
        try:
            # The whole column has the best evidence of its decimal mark and its form of date.
            whole = parse_columns(table, names, given)
        except InputError:
            whole = None
        for name, own in lines.items():
            try:
                self.columns[name] = (
                    tuple(a.loc[own.index] if isinstance(a, pd.Series) else a for a in whole)
                    if whole
                    else parse_columns(
                        replace(table, cells=table.cells.loc[own.index]), names, given
                    )
                )
            except InputError as error:
                self.errors[name] = str(error)

    def fit(self, **options: Any) -> "SeriesOfTable":
        from jaxbayes.models.curves._batch import warn_of_troubles

        xs, ys, sds = ([columns[i] for columns in self.columns.values()] for i in range(3))
        with warnings.catch_warnings():
            # These count the series, and here they have names.
            warnings.filterwarnings("ignore", r"\d+ of \d+ series", FitWarning)
            fits = jaxbayes.fit_curves(xs, ys, noise_sd=sds, **options)
        fitted = list(self.columns)
        self.errors |= {fitted[i]: reason for i, reason in fits.errors.items()}
        self.fits = {name: fit for name, fit in zip(fitted, fits, strict=True) if fit}
        if not self.fits:
            raise InputError(f"No series could be fitted. {next(iter(self.errors.values()), '')}")
        warn_of_troubles(self.fits, {n: self.errors[n] for n in self.names if n in self.errors})
        return self

    def summary(self) -> Summary:
        return self._summary

    @cached_property
    def _summary(self) -> Summary:
        each: list[dict[str, Any]] = [
            {
                "name": name,
                **(
                    self.fits[name].summary() if name in self.fits else {"error": self.errors[name]}
                ),
            }
            for name in self.names
        ]
        settings = next(one["settings"] for one in each if "settings" in one)
        return SeriesSummary(by=self.by, series=each, settings=settings)

    def write(self, folder: Path) -> dict[str, bytes]:
        series_path, jumps_path, curve_path, fits_path = (folder / name for name in OUTPUTS)
        # Numbers, since a series' name may not be one that a file can have.
        files = {name: f"{i}.jaxbayes" for i, name in enumerate(self.names) if name in self.fits}
        fits_path.mkdir(exist_ok=True)
        for name, fit in self.fits.items():
            fit.save(fits_path / files[name])
        for path in set(fits_path.glob("*.jaxbayes")) - {
            fits_path / file for file in files.values()
        }:
            if path.stem.isdecimal():
                path.unlink()
        table = _overview(self.summary()["series"])
        write_csv(series_path, table.assign(fit=[files.get(name) for name in self.names]))
        jumps = {name: fit.jumps() for name, fit in self.fits.items()}
        curves = {
            name: curve_table(self.fits[name], x, y)
            for name, (x, y, _) in self.columns.items()
            if name in self.fits
        }
        for path, tables in (jumps_path, jumps), (curve_path, curves):
            write_csv(path, pd.concat(tables, names=["series"]).reset_index("series"))
        first = list(self.fits.items())[:_PLOTS_SHOWN]
        return {f"{self.by} {name}": as_png(fit.plot, (10, 3.5)) for name, fit in first}


def _overview(series: list[dict[str, Any]]) -> pd.DataFrame:
    """A row for each series: its status, its numbers of rows and jumps, and any reason."""

    def row(one: dict[str, Any]) -> list[Any]:
        if "error" in one:
            return [one["name"], "not fitted", "", "", one["error"]]
        status = "converged" if one["converged"] else "doubtful"
        return [one["name"], status, one["rows"], len(one["jumps"]), " ".join(one["warnings"])]

    return pd.DataFrame(map(row, series), columns=["series", "status", "rows", "jumps", "reason"])
