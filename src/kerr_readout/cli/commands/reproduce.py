"""kerr-reproduce: the paper's figures, and each of its numbers beside ours."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path

from kerr_readout.cli.common import Common
from kerr_readout.cli.config import build
from kerr_readout.cli.job import Values, own_output
from kerr_readout.cli.system import with_system
from kerr_readout.design.network.recipes import RandomReservoir
from kerr_readout.report.page import Table
from kerr_readout.simulate.simulator import AnySystem, Simulator
from kerr_readout.workflows.paper.runner import claims_section, expand, reproduce_paper, tables_of

# The page has each claim whole; a terminal has room for so many letters.
_CLAIM_LETTERS = 70


@dataclass(frozen=True)
class ReproduceConfig(Common):
    system: AnySystem
    reservoir: RandomReservoir
    out: Path
    only: str | tuple[str, ...]
    quick: bool
    backend: str


def run(values: Values) -> None:
    config = build(ReproduceConfig, with_system(values))
    config.claim_resources()
    out = own_output(config.out)
    claims = reproduce_paper(
        out,
        config.only,
        quick=config.quick,
        simulator=Simulator(config.system, backend=config.backend, device=config.device, cache_dir=config.cache_dir),
        reservoir=asdict(config.reservoir),
        seed=config.seed,
        progress=True,
    )
    for table in tables_of(out, expand(config.only)):
        print("\n" + table.text())
    if claims:
        rows = [[claim["study"], claim["verdict"], claim["paper"], claim["what"][:_CLAIM_LETTERS]] for claim in claims]
        table = Table(["Study", "Verdict", "Paper", "Claim"], rows)
        print("\n" + replace(claims_section(claims, config.quick), tables=[table]).text())
    print(f"\nReport: {out / 'report.html'}")
