"""The table of the package's methods. A new one is a subclass of `Classifier` and a line here."""

from enum import StrEnum
from importlib import import_module
from typing import Any, NamedTuple


class Role(StrEnum):
    NETWORK = "network"
    FILTER = "filter"  # linear, learnt from shots
    RIVAL = "rival"  # nonlinear, learnt from shots
    TAUGHT = "taught"  # learnt from a twin's shots
    OWN = "own"  # a user's
    MODEL = "model"  # it needs the system that made the shots


FROM_SHOTS = Role.NETWORK, Role.FILTER, Role.RIVAL, Role.TAUGHT, Role.OWN


class Kind(NamedTuple):
    title: str
    role: Role
    home: str  # imported on use, since most commands need one or two

    def load(self) -> Any:
        module, _, name = self.home.rpartition(".")
        return getattr(import_module(f"kerr_readout.{module}"), name)


METHODS = {
    "reservoir": Kind("Kerr reservoir", Role.NETWORK, "readout.model.Readout"),
    "boxcar": Kind("Boxcar", Role.FILTER, "baselines.filters.Boxcar"),
    "matched": Kind("Matched filter (paper)", Role.FILTER, "baselines.filters.MatchedFilter"),
    "analytic": Kind("Analytic matched filter", Role.MODEL, "baselines.filters.AnalyticFilter"),
    "per_state": Kind("Per-state matched filter", Role.FILTER, "baselines.filters.PerStateFilter"),
    "iq": Kind("IQ discriminant", Role.FILTER, "baselines.filters.IQDiscriminant"),
    "lda": Kind("Shrinkage LDA", Role.FILTER, "baselines.filters.ShrinkageDiscriminant"),
    "mixture": Kind("Mixture", Role.RIVAL, "baselines.mixture.Mixture"),
    "twin": Kind("Twin", Role.RIVAL, "twin.model.Twin"),
    "taught_filter": Kind("Taught filter", Role.TAUGHT, "design.taught_filter.TaughtFilter"),
    "gru": Kind("Recurrent network (GRU)", Role.RIVAL, "baselines.recurrent.RecurrentNetwork"),
    "ngrc": Kind("Next-generation reservoir", Role.RIVAL, "baselines.polynomial.NextGenerationReservoir"),
    "limit": Kind("Bayes limit (approx.)", Role.MODEL, "baselines.bayes.TemplateLikelihood"),
    "exact_limit": Kind("Bayes limit (exact)", Role.MODEL, "baselines.bayes.ExactLikelihood"),
    "wrapped": Kind("Your method", Role.OWN, "classifier.wrapped.Wrapped"),
}
_NAMES = {f"kerr_readout.{kind.home}": name for name, kind in METHODS.items()}


def with_role(*roles: str) -> tuple[str, ...]:
    return tuple(name for name, kind in METHODS.items() if kind.role in roles)


def class_path(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def name_of(kind: type) -> str | None:
    """The class's name in the table; None for a user's own, even if it inherits from one of these."""
    return _NAMES.get(class_path(kind))
