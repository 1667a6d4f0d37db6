"""Lets pickles find classes whose files have moved, such as those in a fitted estimator."""

import importlib
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "models.curves._kernels": "models.curves.dictionary._kernels",
    "models.curves._series": "models.curves._data",
    "models.curves._summary": "models.curves.report._summary",
    "models.curves._wavelets": "models.curves.dictionary._wavelets",
    "models.deconvolution._check": "models.deconvolution._predictive_check",
    "models.deconvolution._input": "models.deconvolution.data._input",
    "models.deconvolution._summary": "models.deconvolution.report._summary",
    "models.density_regression._standardise": "models.density_regression._data",
    "models.density_regression._summary": "models.density_regression.report._summary",
    "models.selection._summary": "models.selection.report._summary",
    "ppl._births": "ppl.moves._births",
    "ppl._layout": "ppl.target._layout",
    "ppl._nuts": "ppl.moves._nuts",
    "ppl._sweep": "ppl.moves._sweep",
}
NEW_NAMES = {f"jaxbayes.{old}": f"jaxbayes.{new}" for old, new in _MOVED.items()}


class MovedModules:
    """A finder and loader for the end of `sys.meta_path`, where it sees only failed imports."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in NEW_NAMES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """None asks for an ordinary empty module."""

    def exec_module(self, module: ModuleType) -> None:
        moved = vars(importlib.import_module(NEW_NAMES[module.__name__]))
        vars(module).update({name: a for name, a in moved.items() if not name.startswith("__")})
