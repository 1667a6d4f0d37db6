"""A model's fit in a saved file. docs/saved-fits.md is the contract."""

from typing import Any

import numpy as np

from jaxbayes.io._archive import Archive
from jaxbayes.io._forms import (
    check_all_known,
    check_arrays,
    check_filled,
    check_header,
)
from jaxbayes.ppl._summary import Block
from jaxbayes.ppl.fit._result import FAMILY, Result
from jaxbayes.ppl.target._layout import Group, Site

_BLOCK = {
    "name": str,
    "capacity": int,
    "sites": [{"name": str, "axis": int, "discrete": bool}],
    "lost": float,
    **dict.fromkeys(["cut_off", "has_gaps", "labelled"], bool),
}
_HEADER = {
    "sites": [str],
    "outer": [str],
    "blocks": [_BLOCK],
    "subchains": int,
    "settings": {"chains": int, "draws": int, "*": float | str},
    "record": {
        **dict.fromkeys(["log_evidence?", "log_evidence_error?", "elbo?"], float),
        "*": float | str | bool | None,
    },
    "doubts": [str],
    "engine_doubts": [str],
    "command?": dict,
}


def pack(
    result: Result, warnings: list[str], command: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays. Sites are numbered, since their names need not suit a file."""
    record = {name: np.asarray(value) for name, value in result.record.items()}
    plain = {name: a.item() for name, a in record.items() if _suits_json(a)}
    header = {
        "family": FAMILY,
        "sites": list(result.samples),
        "outer": list(result.outer),
        "blocks": [_pack_block(result, name) for name in result.blocks],
        "subchains": result.subchains,
        "settings": result.settings,
        "record": plain,
        "doubts": warnings,
        "engine_doubts": result.engine_warnings,
        **({"command": command} if command else {}),
    }
    return header, {
        "log_likelihood": result.log_likelihood,
        "diverging": result.diverging,
        **{f"samples/{number}": a for number, a in enumerate(result.samples.values())},
        **{f"record/{name}": a for name, a in record.items() if name not in plain},
    }


def check(archive: Archive) -> None:
    """Raise a `ValueError` unless the header and the arrays' layouts are those of a fit."""
    header, layouts = archive.header, archive.layouts
    check_header(header, _HEADER)
    keys = {name: f"samples/{number}" for number, name in enumerate(header["sites"])}
    blocks = {block["name"]: block for block in header["blocks"]}
    inner = [site["name"] for block in blocks.values() for site in block["sites"]]
    latent = {*header["outer"], *blocks, *inner}
    if not (
        latent <= keys.keys() and len(keys) == len(header["sites"]) and header["subchains"] > 0
    ):
        raise ValueError("its header does not agree with its arrays")
    forms = {"log_likelihood": "float chains draws", "diverging": "bool chains draws"}
    forms |= {name: "any ..." for name in layouts if name.startswith("record/")}
    forms |= {"record/elbos": "float restarts"} if "elbo" in header["record"] else {}
    forms |= {
        key: f"{'number' if n in latent else 'any'} chains draws ..." for n, key in keys.items()
    }
    forms |= {keys[name]: f"number chains draws slots_{i}" for i, name in enumerate(blocks)}
    settings = header["settings"]
    sizes = check_arrays(layouts, forms, chains=settings["chains"], draws=settings["draws"])
    check_filled(sizes, "chains", "draws")
    check_all_known(header, layouts, forms)
    for name, block in blocks.items():
        places = [(name, 0), *((site["name"], site["axis"]) for site in block["sites"])]
        if any(layouts[keys[n]].shape[2:][axis:][:1] != (block["capacity"],) for n, axis in places):
            raise ValueError("its arrays do not agree in size")
    # A deterministic site may be a step function of many rows, or a constant.
    archive.check_expansion(repetitive={keys[name] for name in keys.keys() - latent})


def unpack(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Result:
    """The inverse of `pack`."""
    samples = {name: arrays[f"samples/{number}"] for number, name in enumerate(header["sites"])}
    record = {n.removeprefix("record/"): a for n, a in arrays.items() if n.startswith("record/")}
    return Result(
        samples,
        arrays["log_likelihood"],
        arrays["diverging"],
        {entry["name"]: _unpack_block(entry, samples) for entry in header["blocks"]},
        tuple(header["outer"]),
        header["subchains"],
        tuple(header["engine_doubts"]),
        header["record"] | record,
        labelled={entry["name"]: entry["labelled"] for entry in header["blocks"]},
    )


def command_in(header: dict[str, Any]) -> dict[str, Any]:
    """Empty for a fit that was not made on the command line."""
    if command := dict(header.get("command", {})):
        mappings = dict(command["columns"]), dict(command["by"])
        lists = [command["arguments"], command["responses"], [command["function"]]]
        for each in (*lists, *(a for mapping in mappings for a in mapping.values())):
            if not (isinstance(each, list) and all(isinstance(a, str) for a in each)):
                raise ValueError("its command is malformed")
    return command


def _suits_json(value: np.ndarray) -> bool:
    return not value.ndim and (value.dtype.kind != "f" or bool(np.isfinite(value)))


def _pack_block(result: Result, name: str) -> dict[str, Any]:
    block = result.blocks[name]
    return {
        "name": name,
        "capacity": block.group.capacity,
        "sites": [
            {"name": site.name, "axis": site.axis, "discrete": bool(site.discrete)}
            for site in block.group.sites
        ],
        "cut_off": bool(block.cut_off),
        "lost": float(np.nan_to_num(block.lost)),
        "has_gaps": bool(block.has_gaps),
        "labelled": bool(result.labelled.get(name, False)),
    }


def _unpack_block(entry: dict[str, Any], samples: dict[str, np.ndarray]) -> Block:
    """A site's shape is here that of one slot's value, since no sampler will read it."""
    sites = []
    for site in entry["sites"]:
        values = samples[site["name"]]
        shape = np.moveaxis(values, 2 + site["axis"], 2).shape[3:]
        sites.append(Site(site["name"], shape, values.dtype, site["discrete"], site["axis"]))
    traits: Any = (np.asarray(entry[name]) for name in ("cut_off", "lost", "has_gaps"))
    return Block(Group(entry["name"], entry["capacity"], tuple(sites)), *traits)
