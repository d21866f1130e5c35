"""The entry point of `commands.simulate`, which loads only once its keys have been accepted."""

from kerr_readout.cli.cli import launch
from kerr_readout.cli.sweep import Sweep


def _join(finished: Sweep) -> None:
    from kerr_readout.cli.commands.simulate import join_after

    join_after(finished)


def main() -> None:
    launch("simulate", after_sweep=_join)
