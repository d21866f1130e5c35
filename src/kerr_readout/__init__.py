"""Superconducting-qubit readout with a reservoir of Kerr oscillators.

The names in `__all__` are the public API. Each is imported on first use, so importing the package does no work.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kerr_readout.baselines.filters import (
        AnalyticFilter,
        Boxcar,
        IQDiscriminant,
        MatchedFilter,
        PerStateFilter,
        ShrinkageDiscriminant,
    )
    from kerr_readout.baselines.recurrent import RecurrentNetwork
    from kerr_readout.errors import InputError
    from kerr_readout.quantum.conditional import conditional_state, state_posterior, unconditional_state
    from kerr_readout.quantum.simulator import Simulator
    from kerr_readout.quantum.system import System
    from kerr_readout.readout.estimator import KerrClassifier
    from kerr_readout.readout.fit import fit_readout
    from kerr_readout.readout.head import HeadSettings
    from kerr_readout.readout.model import Readout
    from kerr_readout.readout.refit import refit_readout
    from kerr_readout.readout.storage import designed_readout, load_readout, save_readout
    from kerr_readout.records.reader import read_records
    from kerr_readout.records.records import Records
    from kerr_readout.report.metrics import score
    from kerr_readout.reservoir.network import KerrReservoir
    from kerr_readout.reservoir.tunable import Limits
    from kerr_readout.tasks.design.search import design_readout
    from kerr_readout.tasks.design.settings import DesignSettings
    from kerr_readout.tasks.ensemble import fit_ensemble
    from kerr_readout.tasks.tomography import estimate_state

__all__ = [
    "AnalyticFilter",
    "Boxcar",
    "DesignSettings",
    "HeadSettings",
    "IQDiscriminant",
    "InputError",
    "KerrClassifier",
    "KerrReservoir",
    "Limits",
    "MatchedFilter",
    "PerStateFilter",
    "Readout",
    "Records",
    "RecurrentNetwork",
    "ShrinkageDiscriminant",
    "Simulator",
    "System",
    "conditional_state",
    "design_readout",
    "designed_readout",
    "estimate_state",
    "fit_ensemble",
    "fit_readout",
    "load_readout",
    "read_records",
    "refit_readout",
    "save_readout",
    "score",
    "state_posterior",
    "unconditional_state",
]

_MODULES = {
    "baselines.filters": (
        "AnalyticFilter", "Boxcar", "IQDiscriminant", "MatchedFilter", "PerStateFilter", "ShrinkageDiscriminant",
    ),
    "baselines.recurrent": ("RecurrentNetwork",),
    "errors": ("InputError",),
    "quantum.conditional": ("conditional_state", "state_posterior", "unconditional_state"),
    "quantum.simulator": ("Simulator",),
    "quantum.system": ("System",),
    "readout.estimator": ("KerrClassifier",),
    "readout.fit": ("fit_readout",),
    "readout.head": ("HeadSettings",),
    "readout.model": ("Readout",),
    "readout.refit": ("refit_readout",),
    "readout.storage": ("designed_readout", "load_readout", "save_readout"),
    "records.reader": ("read_records",),
    "records.records": ("Records",),
    "report.metrics": ("score",),
    "reservoir.network": ("KerrReservoir",),
    "reservoir.tunable": ("Limits",),
    "tasks.design.search": ("design_readout",),
    "tasks.design.settings": ("DesignSettings",),
    "tasks.ensemble": ("fit_ensemble",),
    "tasks.tomography": ("estimate_state",),
}  # fmt: skip


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
