"""File formats. Each reader turns a file into named arrays and leaves their meaning to `records.layout`."""

from pathlib import Path

from kerr_readout.errors import InputError
from kerr_readout.files import require_readable
from kerr_readout.records.formats import binary, hdf5, table
from kerr_readout.records.formats.arrays import Contents, reading
from kerr_readout.records.spec import FileSpec

_HDF5 = b"\x89HDF\r\n\x1a\n"


def open_file(path: Path, spec: FileSpec, *, only_labels: bool = False) -> Contents:
    """Open a file of any supported format, which is told by its first bytes."""
    head = require_readable(path)
    with reading(path):
        # HDF5 may follow a user block, as it does in MATLAB's v7.3 files.
        if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
            return hdf5.read(path, matlab=head.startswith(b"MATLAB"))
        if head.startswith(b"CDF\x05"):
            raise InputError(f"{path} is CDF-5, which is not supported. Convert it with `nccopy -k nc4`.")
        for magic, reader in binary.READERS.items():
            if head.startswith(magic):
                return reader(path)
        return table.read_labels(path, spec) if only_labels else table.read_shots(path, spec)
