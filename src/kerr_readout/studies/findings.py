"""What a study returns."""

from dataclasses import dataclass, field
from typing import Any

from matplotlib.figure import Figure

from kerr_readout.report.table import Table
from kerr_readout.studies.bench import Estimate


@dataclass(frozen=True)
class Claim:
    """One statement of the paper beside our result. `rule` says what counted as reproduced."""

    what: str
    paper: str
    ours: str
    reproduced: bool
    rule: str
    value: float | None = None
    error: float | None = None


def number(what: str, paper: float, ours: Estimate, digits: int = 3, rounding: float = 0.0005) -> Claim:
    """The paper's number comes from one finite run, so its own scatter counts with our error."""
    allowed = 2 * (ours.error**2 + ours.one_run**2) ** 0.5 + rounding
    gap = ours.value - paper
    text = f"{ours.value:.{digits}f}" + (f" ± {ours.error:.{digits}f}" if ours.error else "")
    rule = f"within {allowed:.{digits}f}" + (
        "" if abs(gap) <= allowed else f"; ours is {'higher' if gap > 0 else 'lower'}"
    )
    return Claim(what, f"{paper:g}", text, bool(abs(gap) <= allowed), rule, ours.value, ours.error)


@dataclass
class Findings:
    claims: list[Claim] = field(default_factory=list)
    figures: dict[str, tuple[Figure, str]] = field(default_factory=dict)  # by file name, with a caption
    tables: list[Table] = field(default_factory=list)
    data: dict[str, Any] = field(default_factory=dict)
