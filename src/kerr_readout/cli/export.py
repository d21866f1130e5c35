"""The entry point of `commands.export`, which loads only once its keys have been accepted."""

from kerr_readout.cli.cli import launch


def main() -> None:
    launch("export")
