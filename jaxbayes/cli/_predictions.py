"""Each family's predictions for the rows of a table."""

from typing import Any

import numpy as np
import pandas as pd

from jaxbayes._errors import InputError, central_shares, warn
from jaxbayes.cli import _model_file as file
from jaxbayes.cli._columns import number_or_name, numbers_of
from jaxbayes.cli._measurements import denoised_table, read_measurements
from jaxbayes.cli._options import MODEL_FILE, flag
from jaxbayes.cli._rows_as_text import json_text
from jaxbayes.io._columns import LINE
from jaxbayes.io._predictors import Encoding
from jaxbayes.io.tables._table import Table

Given = dict[str, Any]

# Of each chain. Every draw gives a value for every row.
_MOST_MODEL_DRAWS = 1000


def predictions(fit: Any, family: Any, table: Table, given: Given) -> pd.DataFrame:
    """A row for each row of the table, or for each subject in a deconvolution."""
    predict, taken = {
        "curve": (_curve, {"x", "trials", "date_format"}),
        "selection": (_selection, set()),
        "deconvolution": (_deconvolution, {"y", "subject", "error_sd"}),
        "density-regression": (_density, {"y"}),
        "model": (_model, set(MODEL_FILE)),
    }[family]
    special = {"x", "y", "trials", "subject", "error_sd", "date_format", *MODEL_FILE}
    if idle := sorted(given.keys() & special - taken):
        raise InputError(f"{flag(idle[0])} has no meaning for a {family} fit. Leave it out.")
    return predict(fit, table, given)


def as_json(rows: pd.DataFrame) -> str:
    """JSON has no NaN and no dates, and pandas' own writer would round."""
    return json_text(rows)


def _curve(fit: Any, table: Table, given: Given) -> pd.DataFrame:
    """The mean and intervals at the column of x, and the parts of a curve that has any."""
    series = fit._series
    alone = len(table.names) == 1 and not table.has(series.y_label)
    name = given.get("x", table.names[0] if alone else series.x_label)
    if series.x_unit.kind == "numbers":
        x = table[name].numbers()
    else:
        x = table[name].positions(given.get("date_format"))
        if series.x_unit.kind == "dates" and x.dtype.kind == "f" and x.notna().any():
            raise InputError(
                f"Column {x.name!r} holds numbers, but the curve was fitted to dates. Give "
                "--date-format: excel for a spreadsheet's numbers, or a form such as %Y."
            )
    covariates = series.encoding and _predictors(series.encoding, table)
    trials = numbers_of(table, number_or_name(table, given, "trials"))
    found = _mean_and_intervals(fit, x, given["prob"], covariates=covariates, trials=trials)
    parts = dict(fit.components(x, covariates=covariates)) if series.has_terms else {}
    return _by_line(table, {"x": x, **found, **parts})


def _selection(fit: Any, table: Table, given: Given) -> pd.DataFrame:
    x = _predictors(fit._result.encoding, table)
    return _by_line(table, _mean_and_intervals(fit, x, given["prob"]))


def _deconvolution(fit: Any, table: Table, given: Given) -> pd.DataFrame:
    """The true values behind new measurements, in columns named as the fitted ones were."""
    fitted = fit._result.measurements
    for option, name in ("y", fitted.label), ("subject", fitted.subjects.name):
        if name != LINE and name and table.has(name):
            given = {option: [name] if option == "y" else name} | given
    y, subject, error_sd = read_measurements(table, given)
    return denoised_table(fit.denoised(given["prob"], y=y, subject=subject, error_sd=error_sd))


def _density(fit: Any, table: Table, given: Given) -> pd.DataFrame:
    """The mean, median and interval of y, and its log density if the table has it."""
    x = _predictors(fit._result.encoding, table)
    names = "median", "predictive_lower", "predictive_upper"
    quantiles = fit.quantile(x, [0.5, *central_shares(given["prob"])]).T
    columns = {"mean": fit.predict(x), **dict(zip(names, quantiles, strict=True))}
    name = ",".join(given.get("y", [fit._result.y_label]))
    if "y" in given or table.has(name):
        columns["log_density"] = fit.log_prob(x, table[name].numbers())
    return _by_line(table, columns)


def _model(fit: Any, table: Table, given: Given) -> pd.DataFrame:
    """The mean and interval of each site that has one number for each row."""
    from jaxbayes.cli._model_call import call_of, values_of

    if "model" not in given:
        raise InputError("A saved fit holds no code. Give --model, the Python file of its model.")
    given = file.as_fitted(given, fitted := fit._command)
    model = file.model_of(file.read_module(given["model"]), given)
    columns = file.read_columns(model, table, given, fitted)
    # A fit that was saved from Python does not name its responses. They default to None, as a rule.
    optional = [name for name, a in file.parameters_of(model).items() if a.default is None]
    responses = fitted.get("responses", optional)
    needed = {
        n: a for n, a in columns.items() if n not in responses or np.isfinite(a).all(axis=None)
    }
    if not (needed and (rows := file.complete_rows(needed)).any()):
        raise InputError("No row has a value in every column that the model takes.")
    file.say_data(needed)
    constants = {n: None for n in responses if n not in needed} | file.read_constants(model, given)
    found: dict[str, np.ndarray] = {}
    kept = min(fit._result.log_likelihood.shape[1], _MOST_MODEL_DRAWS)
    with file.running(given["model"]):
        call = call_of(model, values_of(model, needed, rows, constants))
        sites = type(fit)(fit._result, model).predict(*call.args, draws=kept, **call.kwargs)
    for name, values in sites.items():
        if values.shape[2:] == (rows.sum(),):
            draws = np.concatenate(values, dtype=float)
            lower, upper = np.quantile(draws, central_shares(given["prob"]), axis=0)
            found |= {f"{name}_mean": draws.mean(0), f"{name}_lower": lower, f"{name}_upper": upper}
    if not found:
        raise InputError("No site of the model has one number for each row. Predict from Python.")
    frame = pd.DataFrame(found, rows.index[rows]).reindex(rows.index)
    return _by_line(table, dict(frame), next(iter(found)))


def _predictors(encoding: Encoding, table: Table) -> pd.DataFrame:
    """The fit, not the new cells, says which columns are text."""
    columns = {}
    for source in encoding.sources:
        column = table[str(source.name)]
        columns[source.name] = column.levels() if source.levels else column.numbers()
    return pd.DataFrame(columns)


def _mean_and_intervals(fit: Any, x: Any, prob: float, **rows: Any) -> dict[str, np.ndarray]:
    names = "mean", "lower", "upper", "predictive_lower", "predictive_upper"
    return dict(zip(names, fit._mean_and_intervals(x, prob, **rows), strict=True))


def _by_line(table: Table, columns: dict[str, Any], mean: str = "mean") -> pd.DataFrame:
    """With a column for the line of the file. Rows with no prediction get a warning."""
    rows = pd.DataFrame(columns, table.lines)
    if (blank := rows[mean].isna()).any():
        warn(
            f"{blank.sum()} of {len(rows)} rows lack a value, and have no prediction; the first is "
            f"line {blank.idxmax()}."
        )
    return rows.reset_index()
