"""Shots as Lightning's batches: the same ones in a resumed fit, and in one over several processes."""

from collections.abc import Iterator
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, SequentialSampler, TensorDataset

from kerr_readout.errors import InputError, require_at_least
from kerr_readout.records.records import Records


def own_share(count: int, rank: int, processes: int) -> slice:
    """This process's rows of a batch. In order of rank, the shares make up the batch."""
    if count < processes:
        raise InputError(f"{processes} processes cannot share a batch of {count} shots. Use a larger batch.")
    return slice(count * rank // processes, count * (rank + 1) // processes)


class _Shares(DistributedSampler, SequentialSampler):
    """The rows of each batch that fall to this process. With a `seed`, each epoch has an order of its own.

    Lightning replaces a sampler of any other class: under ddp by one that repeats shots to make the shares equal, and
    with `overfit_batches` by one of single shots.
    """

    def __init__(
        self, data: TensorDataset, batch_size: int | None, seed: int | None, rank: int, processes: int
    ) -> None:
        super().__init__(data, processes, rank, shuffle=seed is not None, seed=seed or 0)
        self.shots = len(data)
        # Fewer shots than processes at the end join the batch before them.
        self.edges = [0, *range(0, self.shots - processes + 1, batch_size or self.shots)[1:], self.shots]
        self.served = 0
        self.resumes_at = 0

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __iter__(self) -> Iterator[Tensor]:  # type: ignore[override]
        order = np.arange(self.shots)
        if self.shuffle:
            np.random.default_rng([self.seed, self.epoch]).shuffle(order)
        self.epoch += 1  # for a loop that never calls set_epoch
        first, self.resumes_at = self.resumes_at, 0
        for index in range(first, len(self)):
            batch = order[self.edges[index] : self.edges[index + 1]]
            self.served = index + 1
            yield torch.from_numpy(batch[own_share(len(batch), self.rank, self.num_replicas)])


class _ResumableLoader(DataLoader):
    """Lightning keeps this state in a checkpoint, so that a fit can go on in the middle of an epoch."""

    sampler: _Shares

    def state_dict(self) -> dict[str, int]:
        return {"served": self.sampler.served}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self.sampler.resumes_at = state["served"] % len(self.sampler)


class RecordsDataModule(lightning.LightningDataModule):
    """Shots as batches of (traces, labels), with traces of shape (shots, samples, channels).

    Under `strategy="ddp"` the processes share each batch, so the fit is that of one process.

    Args:
        train: The training shots.
        validation: Shots for `trainer.validate`, and for early stopping.
        test: Shots for `trainer.test` and `trainer.predict`. Without them, that takes the validation or training shots.
        batch_size: Shots a step, over all processes. None takes them all at once, as Newton and L-BFGS need.
        seed: Of the order of the training batches, which is new in each epoch.
    """

    def __init__(
        self,
        train: Records,
        validation: Records | None = None,
        test: Records | None = None,
        batch_size: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if batch_size is not None:
            require_at_least("batch_size", batch_size, 1)
        require_at_least("seed", seed, 0)
        self.train = train
        self.validation = validation
        self.test = test
        self.batch_size = batch_size
        self.seed = seed

    def _loader(self, records: Records | None, seed: int | None = None, kind: type[DataLoader] = DataLoader) -> Any:
        if records is None:
            return []
        shots = records.with_states(self.train.states)
        data = TensorDataset(torch.tensor(shots.traces), torch.tensor(shots.labels, dtype=torch.int64))
        rank, processes = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        sampler = _Shares(data, self.batch_size, seed, rank, processes)
        # Its own generator, so that it draws nothing from the caller's.
        return kind(data, batch_size=None, sampler=sampler, generator=torch.Generator())

    def train_dataloader(self) -> Any:
        shuffles = self.batch_size and not getattr(self.trainer, "overfit_batches", 0)
        return self._loader(self.train, self.seed if shuffles else None, _ResumableLoader)

    def val_dataloader(self) -> Any:
        return self._loader(self.validation)

    def test_dataloader(self) -> Any:
        return self._loader(self.test)

    def predict_dataloader(self) -> Any:
        return self._loader(next(shots for shots in (self.test, self.validation, self.train) if shots is not None))
