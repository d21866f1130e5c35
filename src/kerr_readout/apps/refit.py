"""kerr-refit: adapt a stored model's head to a few new shots."""

from dataclasses import dataclass
from pathlib import Path

from kerr_readout.apps.cli import Values, launch
from kerr_readout.apps.config import build
from kerr_readout.apps.settings import MOST_TRAIN_SHOTS, Common, FileData
from kerr_readout.readout.refit import refit_readout
from kerr_readout.readout.storage import load_readout, save_readout
from kerr_readout.records.splits import stratified_order
from kerr_readout.report.metrics import score


@dataclass(frozen=True)
class RefitConfig(Common):
    model: Path
    data: FileData
    out: Path


def refit(values: Values) -> None:
    config = build(RefitConfig, values)
    config.claim_threads()
    config.data.protect(config.out)
    old = load_readout(config.model).to(config.device)
    file = config.data.open(old)
    order = file.usable[stratified_order(file.labels[file.usable], config.seed)]
    shots = file.load(order[: config.data.train_shots or MOST_TRAIN_SHOTS])
    new = refit_readout(old, shots)
    save_readout(new, config.out)
    print(
        f"On these {len(shots):,} shots the stored model has a fidelity of {score(old, shots).fidelity:.3f}, and the "
        f"refitted one {score(new, shots).fidelity:.3f} (optimistic: it has seen them).\nWrote {config.out}"
    )


def main() -> None:
    launch("refit", refit)
