"""Running studies into a folder. Each is saved as it ends, and is not run again with the same settings."""

import json
import sys
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from kerr_readout.cache import fingerprint
from kerr_readout.defaults import preset
from kerr_readout.errors import SettingError
from kerr_readout.files import json_text, ours_among, output_in, require_free, user_path, write_json
from kerr_readout.report.page import Picture, Section, Table, write_page
from kerr_readout.report.style import render, styled
from kerr_readout.reservoir.kerr import K5, KerrReservoir
from kerr_readout.settings import in_group
from kerr_readout.simulate.simulator import Simulator
from kerr_readout.simulate.system import System
from kerr_readout.workflows.paper.experiment import RULE, VERDICTS, Experiment, Findings
from kerr_readout.workflows.paper.fidelity import (
    against_shots,
    against_time,
    coupling_strength,
    disorder,
    efficiency,
    rates_and_drive,
)
from kerr_readout.workflows.paper.signals import (
    currents,
    measured_section,
    one_shot,
    parity_monitoring,
    state_tomography,
)

_USUAL = preset("reproduce")

RESULTS_VERSION = 1
_PAGE = "report.html"
_RESULTS = "results.json"
# Raise this when a change alters what a study finds: it retires saved parts.
_STUDIES_VERSION = 5
Study = tuple[str, Callable[[Experiment], Findings]]
_PAPER: dict[str, Study] = {
    "1": ("Figure 1: currents and the matched filter", currents),
    "2": ("Figure 2: one shot through the reservoir", one_shot),
    "3": ("Figure 3: accuracy against time", against_time),
    "4": ("Figure 4: fidelity against training shots", against_shots),
    "5": ("Figure 5: the measured section", measured_section),
    "6": ("Figure 6: hyperparameters", rates_and_drive),
    "7": ("Figure 7: tomography", state_tomography),
    "8": ("Figure 8: parity", parity_monitoring),
    "efficiency": ("Detection efficiency", efficiency),
    "disorder": ("Disorder in the decay rates", disorder),
    "alpha": ("Coupling strength", coupling_strength),
}
_METHOD = (
    f"± is one standard error over networks, training sets and test shots. {RULE} The paper's fidelity is the peak "
    "over time on the test shots, and so is ours in this table."
)


def reproduce_paper(
    out: str | Path,
    only: str | Sequence[str] = _USUAL.only,
    *,
    quick: bool = False,
    simulator: Simulator | None = None,
    reservoir: dict[str, Any] | None = None,
    seed: int = 0,
    progress: bool = False,
) -> list[dict[str, Any]]:
    """What `reproduce.py` does: write the paper's figures, and each of its numbers beside ours. Returns the claims.

    Examples:
        >>> claims = kr.reproduce_paper("paper", only="alpha", quick=True)

    Args:
        out: The folder. Studies that it already holds, with the same settings, are not run again.
        only: "paper", or the names of single studies. A checkout also has "beyond" and "lab".
        quick: Use a few shots and networks, which checks that everything runs and proves nothing.
        simulator: Of two dispersive qubits read by homodyne, with its backend, device and cache. None is the paper's.
        reservoir: Arguments of `KerrReservoir.random`, where they differ from the paper's five nodes.
        seed: Of the shots.
        progress: Name each study as it starts.
    """
    simulator = simulator or Simulator(System())
    system = simulator.system
    kind = (system.model, system.qubits, system.detection) if isinstance(system, System) else None
    if kind != ("dispersive", 2, "homodyne"):
        raise SettingError("system", "must be two dispersive qubits read by homodyne; the JC twin is derived from it.")
    names = expand(only)
    if quick and simulator.device == "cpu":
        simulator = replace(simulator, backend="fused")
    network = {key: value for key, value in vars(K5).items() if not key.startswith("_")} | (reservoir or {})
    with in_group("reservoir"):
        KerrReservoir.random(**network)
    experiment = Experiment(simulator, network, seed, quick)
    return run_studies(experiment, names, user_path(out), progress)


@cache
def _groups() -> dict[str, dict[str, Study]]:
    """A checkout also has the studies behind the manual's own tables, which the wheel leaves out."""
    checkout = Path(__file__).parents[4]
    if not (checkout / "benchmarks/studies").is_dir():
        return {"paper": _PAPER}
    sys.path.append(str(checkout))
    return {"paper": _PAPER, **import_module("benchmarks.studies").GROUPS}


def _studies() -> dict[str, Study]:
    return {name: study for group in _groups().values() for name, study in group.items()}


def expand(only: str | Sequence[str]) -> list[str]:
    names = [only] if isinstance(only, str) else only
    known = (*_groups(), *_studies())
    if unknown := [name for name in names if name not in known]:
        elsewhere = "" if "lab" in known else " The studies behind the manual's own tables run from a checkout."
        raise SettingError("only", f"must be one of {', '.join(known)}; got {unknown[0]!r}.{elsewhere}")
    return list(dict.fromkeys(study for name in names for study in _groups().get(name, [name])))


def _saved(folder: Path, name: str, key: str) -> dict[str, Any] | None:
    try:
        part = json.loads((folder / "parts" / f"{name}.json").read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    files = [folder / f"{figure}.{kind}" for figure in part.get("figures", ()) for kind in ("png", "pdf")]
    return part if part.get("key") == key and all(file.exists() for file in files) else None


@styled()
def _run(experiment: Experiment, folder: Path, name: str, key: str) -> None:
    findings = _studies()[name][1](experiment)
    content = {
        "key": key,
        "claims": [asdict(claim) | {"reproduced": claim.reproduced} for claim in findings.claims],
        "tables": [asdict(table) for table in findings.tables],
        "figures": {file_name: caption for file_name, (_, caption) in findings.figures.items()},
        "data": findings.data,
    }
    with output_in(folder, []) as output:
        # The folder's summary describes the earlier figures, and is written again from the parts.
        output.stale.update(ours_among([folder / _RESULTS, folder / _PAGE]))
        for file_name, (figure, _) in findings.figures.items():
            output.add({f"{file_name}.{kind}": render(figure, kind, dpi=160) for kind in ("png", "pdf")})
        output.add({f"parts/{name}.json": json_text(content)})


def run_studies(experiment: Experiment, names: Sequence[str], folder: Path, progress: bool) -> list[dict[str, Any]]:
    """Run what is missing, then write results.json and report.html from every study in the folder.

    Returns the claims of them all.
    """
    settings = {
        "system": experiment.base.description(),
        "reservoir": experiment.network,
        "seed": experiment.seed,
        "quick": experiment.quick,
    }
    key = fingerprint([_STUDIES_VERSION, settings])
    require_free(folder, [_RESULTS, _PAGE])
    for index, name in enumerate(names, 1):
        done = _saved(folder, name, key)
        if progress:
            print(f"[{index}/{len(names)}] {_studies()[name][0]}{' (already done)' if done else ''}", flush=True)
        if not done:
            _run(experiment, folder, name, key)
    parts = {name: part for name in _studies() if (part := _saved(folder, name, key))}
    claims = [{"study": name, **claim} for name, part in parts.items() for claim in part["claims"]]
    sections = [claims_section(claims, experiment.quick)] if claims else []
    for name, part in parts.items():
        pictures = [
            Picture(file, caption, (folder / f"{file}.png").read_bytes()) for file, caption in part["figures"].items()
        ]
        sections.append(Section(_studies()[name][0], [Table(**table) for table in part["tables"]], pictures=pictures))
    studies = {name: {entry: part[entry] for entry in ("figures", "tables", "data")} for name, part in parts.items()}
    write_json(
        folder / _RESULTS,
        {"version": RESULTS_VERSION, "settings": settings, "claims": claims, "studies": studies},
    )
    write_page(folder / _PAGE, "The paper beside our results", sections, settings)
    return claims


def tables_of(folder: Path, names: Sequence[str]) -> list[Table]:
    """Of studies that have been run into this folder."""
    studies = json.loads((folder / _RESULTS).read_bytes())["studies"]
    return [Table(**table) for name in names for table in studies[name]["tables"]]


def claims_section(claims: list[dict[str, Any]], quick: bool) -> Section:
    rows = [[c["study"], c["what"], c["paper"], c["ours"], c["verdict"], c["rule"]] for c in claims]
    counts = (f"{sum(claim['verdict'] == verdict for claim in claims)} {verdict}" for verdict in VERDICTS)
    findings = [f"Of {len(claims)} claims: {', '.join(counts)}."]
    if quick:
        findings.append("This is a quick run, with too few shots and networks for its verdicts to mean anything.")
    return Section(
        "Claims", [Table(["Study", "Claim", "Paper", "Ours", "Verdict", "Allowed"], rows)], findings, notes=[_METHOD]
    )
