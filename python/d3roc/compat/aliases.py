"""Keeps the module paths of earlier releases working, for imports and for pickles."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# An old module, and the modules that now hold its names.
MOVED = {
    "controller": ["control.controller"],
    "costs": ["control.costs", "control.limits", "control.obstacles"],
    "control.regions": ["control.limits", "control.obstacles"],
    "divergence": ["bound.divergence"],
    "fitting": ["noise.fitting"],
    "logs": ["data.logs"],
    "plan": ["control.plan"],
    "plots": ["noise.plots", "evaluation.plots"],
    "problem": ["control.problem"],
    "results": ["evaluation.results"],
    "solver": ["control.solver"],
    "statistics": ["evaluation.statistics"],
    "symbolic": ["models.symbolic", "control.symbolic_cost"],
    "worst_case": ["evaluation.worst_case"],
    "_calibrated_bound": ["bound.calibrated"],
    "_closed_loop": ["evaluation.closed_loop"],
    "_cross_entropy": ["control.cross_entropy"],
    "_fit_report": ["evaluation.fit_report"],
    "_gp": ["noise.gp"],
    "_logs": ["data"],
    "_paper_bound": ["bound.paper"],
    "_series": ["data.series"],
    "_tape": ["models.tape"],
    "_logs.formats": ["data.formats.detect"],
    "_logs.text": ["data.formats.text"],
    **{f"_gp.{m}": [f"noise.gp.{m}"] for m in ("basis", "layout", "likelihoods", "repeats")},
    **{f"{old}.table": ["data.formats.table"] for old in ("_logs", "data")},
    **{
        f"{old}.{m}": [f"data.signals.{m}"] for old in ("_logs", "data") for m in ("cells", "clock")
    },
    **{
        f"{old}.resample": ["data.signals.resample", "data.faults.transitions"]
        for old in ("_logs", "data")
    },
    "_aliases": ["compat.aliases"],
    "estimation.varying": ["models.varying"],
    "evaluation.contest": ["evaluation.comparison"],
    "evaluation.rivals": ["evaluation.baselines"],
    "identification.evidence": ["identification.fit_data"],
    "models.doubt": ["models.uncertainty"],
    "data.names": ["data.formats.names"],
    "data.run": ["data.signals.run", "data.faults.transitions"],
    **{f"data.{m}": [f"data.signals.{m}"] for m in ("order", "streams")},
    **{f"data.{m}": [f"data.faults.{m}"] for m in ("delay", "glitches", "units")},
}
# An old name in one of those modules, and the present one.
RENAMED = {"Contest": "ReplayComparison", "Doubt": "ParameterUncertainty", "Evidence": "FitData"}


class _Alias(ModuleType):
    """Imports its homes only when a name is asked for, since some of them load pandas or SciPy."""

    def _homes(self) -> list[ModuleType]:
        return [
            import_module(f"d3roc.{new}") for new in MOVED[self.__name__.removeprefix("d3roc.")]
        ]

    def __dir__(self) -> list[str]:
        return sorted({name for home in self._homes() for name in vars(home)})

    def __getattr__(self, name: str) -> Any:
        if name == "__all__":
            return [name for name in dir(self) if not name.startswith("_")]
        for home in [] if name.startswith("__") else self._homes():
            if hasattr(home, RENAMED.get(name, name)):
                return getattr(home, RENAMED.get(name, name))
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        # A changed constant must reach the code that reads it.
        owners = [] if name.startswith("__") else [h for h in self._homes() if hasattr(h, name)]
        for owner in owners:
            setattr(owner, name, value)
        if not owners:
            super().__setattr__(name, value)


def install() -> None:
    for old in MOVED:
        alias = sys.modules[f"d3roc.{old}"] = _Alias(f"d3roc.{old}")
        alias.__spec__ = ModuleSpec(alias.__name__, None)
        parent, _, name = alias.__name__.rpartition(".")
        vars(sys.modules[parent])[name] = alias
