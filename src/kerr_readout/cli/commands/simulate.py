"""kerr-simulate: write simulated shots to HDF5, in one job or in shards."""

from dataclasses import dataclass
from pathlib import Path

from kerr_readout.cli.common import Common
from kerr_readout.cli.config import build
from kerr_readout.cli.data import SimulatedData
from kerr_readout.cli.job import Values, note_unused, own_output
from kerr_readout.cli.sweep import Sweep
from kerr_readout.cli.system import with_system
from kerr_readout.errors import require_choice
from kerr_readout.files import user_path
from kerr_readout.simulate.simulator import AnySystem
from kerr_readout.workflows.simulation import DEVICES, Simulation, join_shards, shard_path


@dataclass(frozen=True)
class SimulateConfig(Common):
    system: AnySystem
    data: SimulatedData
    shots: int
    out: Path
    split: str
    shards: int
    shard: int | None
    source: str

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("source", self.source, ("system", *DEVICES))


def run(values: Values) -> None:
    config = build(SimulateConfig, with_system(values))
    simulation = Simulation(config.shots, config.seed, config.split, config.shards, config.shard)
    config.claim_resources()
    note_unused("`shots` says how many are made", "data.train_shots", "data.test_shots")
    if simulation.is_join:
        _join(config.out, config.shards)
        return
    if config.source in DEVICES:
        note_unused(f"source={config.source} has its own device", "system", "data")
    source = config.source if config.source in DEVICES else config.data.simulator(config.system, config)
    out = own_output(simulation.path(config.out))
    print(f"Wrote {simulation.write(source, out):,} shots to {out}")


def _join(out: Path, shards: int) -> None:
    print(f"Joined {shards} shards, {join_shards(out, shards):,} shots, into {out}")


def join_after(sweep: Sweep) -> None:
    shards = sweep.config.shards
    if not any(job.failure for job in sweep.jobs) and any("shard" in job.overrides for job in sweep.jobs):
        out = user_path(sweep.config.out)
        if all(shard_path(out, shard, shards).exists() for shard in range(shards)):
            _join(out, shards)
