"""`jaxbayes sample`. The heavy imports wait until the arguments are known to be good."""

import inspect
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxbayes
from jaxbayes._errors import InputError, in_brief, warn
from jaxbayes.cli._cluster import is_writer
from jaxbayes.cli._options import (
    MODEL_FILE,
    READING,
    REPORT,
    SEED,
    Command,
    Option,
    output_options,
)
from jaxbayes.cli._output import fit_and_report

if TYPE_CHECKING:
    import pandas as pd

OUTPUTS = ("fit.jaxbayes", "sites.csv", "counts.csv", "catalogue.csv", "plot.png")

_INPUT_OPTIONS = {
    **MODEL_FILE,
    "missing": Option(
        "a missing value is an error (default), or else drop its row", choices=["error", "drop"]
    ),
    **READING,
}
# For each method, its function and the options that it takes beside `seed` and `draws`.
_OF_SAMPLER = "chains", "strategy", "warmup", "thin", "temperatures", "others", "moves", "start"
_METHODS = {
    "sample": ("sample", {*_OF_SAMPLER, "birth"}),
    "anneal": ("anneal", {"restarts", "steps", "birth"}),
    "structured-vi": ("structured_vi", {"restarts", "steps", "particles"}),
}
_METHOD = Option(
    "sample (default), or the variational anneal or structured-vi", choices=list(_METHODS)
)
_FIT_OPTIONS = {
    "seed": SEED,
    "chains": Option("independent chains", int),
    "strategy": Option(
        "auto (default), deep for a CPU, or wide for a GPU", choices=["auto", "deep", "wide"]
    ),
    "draws": Option("draws kept from each chain (1000, or more for precise counts)", int),
    "warmup": Option("sweeps discarded at the start of each chain", int, least=0),
    "thin": Option("sweeps between draws (default: raised until the chains converge)", int),
    "temperatures": Option("replicas of each chain, for tempering and the evidence", int),
    "others": Option(
        "how sites outside the blocks move: auto (default), nuts or walk",
        choices=["auto", "nuts", "walk"],
    ),
    "start": Option("a saved fit of this model, at whose draws the chains start", Path, "FILE"),
    "restarts": Option("of a variational method", int),
    "steps": Option("of each restart", int, least=5),
    "particles": Option("of each restart of structured-vi", int, least=2),
}
_CODE_OPTIONS = {
    "birth": Option("a dict in the model's file, of proposals for new features", metavar="NAME"),
    "moves": Option("functions in the model's file, each a move of your own", list, "NAME,..."),
}
_BY = Option("the sites that tell features apart (default: the best one)", list, "SITE,...")


def run(given: dict[str, Any]) -> None:
    """Read the table and the model, sample and report."""
    from jaxbayes.cli import _model_file as file
    from jaxbayes.cli._model_call import call_of, is_response, outline_of, sites_by_block, values_of
    from jaxbayes.cli._reading import read_given_table

    if "model" not in given:
        raise InputError("Give --model, the Python file that defines your NumPyro model.")
    function_name = _function_for(given)
    table, module = read_given_table(given), file.read_module(given["model"])
    model = file.model_of(module, given)
    columns = file.read_columns(model, table, given)
    rows, constants = _rows_to_fit(columns, given), file.read_constants(model, given)
    options = {name: value for name, value in given.items() if name in _FIT_OPTIONS}
    if "start" in given:
        options["start"] = _read_start(given["start"])
    if "birth" in given:
        options["birth"] = file.defined(module, given["birth"], "birth")
    if "moves" in given:
        options["moves"] = [file.defined(module, name, "moves") for name in given["moves"]]
    with file.running(given["model"]):
        outline = outline_of(model, values := values_of(model, columns, rows, constants))
        responses = [name for name in columns if is_response(model, values, name, outline)]
    call = call_of(model, values)
    function = getattr(jaxbayes, function_name)
    # `sample` passes a `start` that is no fit on to the model.
    keywords = inspect.signature(function).parameters.keys() - {"model", "args", "kwargs", "start"}
    keywords |= options.keys()
    if taken := call.kwargs.keys() & keywords:
        raise InputError(f"The model's keyword {in_brief(taken)} is also an option. Rename it.")
    absent = [name for name, a in call.arguments.items() if a is None and name not in constants]
    if absent and not outline.observed:
        reason = file.unmatched(absent[-1], table)
        raise InputError(f"The model observes nothing without {absent[-1]!r}, {reason}")
    command = {
        "function": given.get("function", "model"),
        "arguments": given.get("arguments", []),
        "columns": {name: list(frame) for name, frame in columns.items()},
        "responses": responses,
        "by": sites_by_block(outline, given.get("by", [])),
    }
    if is_writer():
        file.say_data(columns)

    def fit(**more: Any) -> "jaxbayes.ModelFit":
        with file.running(given["model"]):
            found = function(model, *call.args, **call.kwargs, **options, **more)
        found._command = command
        return found

    fit_and_report(given, OUTPUTS, fit, _write_results)


COMMAND = Command(
    "sample your own NumPyro model, with data from a table",
    {
        "input": _INPUT_OPTIONS,
        "output": {"by": _BY, **output_options(", ".join([*OUTPUTS, REPORT]))},
        "method": {"method": _METHOD} | _FIT_OPTIONS | _CODE_OPTIONS,
    },
    run,
)


def _function_for(given: dict[str, Any]) -> str:
    """The name of the method's function, if it takes every option that was given."""
    function, own = _METHODS[method := given.get("method", "sample")]
    for other, (_, options) in _METHODS.items():
        if foreign := sorted(given.keys() & options - own):
            raise InputError(f"--{foreign[0]} is for --method {other}, and not {method}.")
    return function


def _read_start(path: Path) -> "jaxbayes.ModelFit":
    if not isinstance(fit := jaxbayes.load(path), jaxbayes.ModelFit):
        raise InputError(f"--start must be a fit of your own model, but {path} is of a family.")
    return fit


def _rows_to_fit(columns: dict[str, "pd.DataFrame"], given: dict[str, Any]) -> "pd.Series":
    from jaxbayes.cli._model_file import complete_rows

    if (rows := complete_rows(columns)).all():
        return rows
    line = rows.idxmin()
    cells = (pair for frame in columns.values() for pair in frame.loc[line].items())
    name = next(name for name, cell in cells if not abs(cell) < float("inf"))
    first = f"Column {name!r} has no finite value on line {line}"
    if not rows.any():
        raise InputError(f"No row is complete. {first}.")
    if given.get("missing") != "drop":
        raise InputError(f"{first}. Fill it in, or give --missing drop.")
    warn(f"Dropped {(~rows).sum()} of {len(rows)} rows. {first}.")
    return rows


def _write_results(fit: "jaxbayes.ModelFit", folder: Path) -> dict[str, bytes]:
    """Write the `OUTPUTS`, and give the report's pictures by their captions."""
    import pandas as pd

    from jaxbayes.cli._files import write_csv, write_plot
    from jaxbayes.ppl.fit.report._plot import figure_size

    fit_path, sites_path, counts_path, catalogue_path, plot_path = (folder / a for a in OUTPUTS)
    fit.save(fit_path)
    summary = fit.summary()
    write_csv(sites_path, pd.DataFrame(summary["sites"]))
    counts = [
        (block["name"], *pair) for block in summary["blocks"] for pair in enumerate(block["counts"])
    ]
    write_csv(counts_path, pd.DataFrame(counts, columns=["block", "count", "probability"]))
    rows = [
        {"block": block["name"], **{n + " (site)" * (n == "block"): a for n, a in row.items()}}
        for block in summary["blocks"]
        for row in block["catalogue"]
    ]
    write_csv(
        catalogue_path, pd.DataFrame(rows, columns=None if rows else ["block", "probability"])
    )
    png = write_plot(plot_path, fit.plot, figure_size(len(summary["blocks"])))
    return {"Each block's number of features and their values, and the chains' traces.": png}
