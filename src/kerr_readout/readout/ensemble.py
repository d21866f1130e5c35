"""Many reservoirs, fitted and scored in one call."""

from collections.abc import Sequence

from kerr_readout.classifier.evaluation import score
from kerr_readout.classifier.scoring import Score
from kerr_readout.errors import InputError
from kerr_readout.readout.fit import fit_readout
from kerr_readout.readout.head import HeadSettings
from kerr_readout.readout.model import Readout, plain_loop
from kerr_readout.records.records import Records
from kerr_readout.reservoir.network import KerrReservoir
from kerr_readout.threads import map_threads, one_blas_thread


def fit_ensemble(
    train: Records | Sequence[Records],
    reservoirs: Sequence[KerrReservoir],
    test: Records,
    head: HeadSettings | None = None,
) -> list[tuple[Readout, Score]]:
    """`fit_readout` and `score` for each reservoir, with the fused solver, a network to each core.

    Args:
        train: One set of shots for all, or one a reservoir.
        reservoirs: The networks.
        test: What they are scored on. To choose among them, pass validation shots, and score the winner on others.
        head: The loss and its penalty.
    """
    sets = [train] * len(reservoirs) if isinstance(train, Records) else train
    if len(sets) != len(reservoirs):
        raise InputError(
            f"Expected one training set, or one for each of {len(reservoirs)} reservoirs; got {len(sets)}."
        )

    def fit_and_score(index: int) -> tuple[Readout, Score]:
        readout = fit_readout(sets[index], reservoirs[index], head, solver="fused", driver=plain_loop)
        return readout, score(readout, test)

    with one_blas_thread():
        return map_threads(fit_and_score, range(len(reservoirs)))
