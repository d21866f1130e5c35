"""Building the exported C with this machine's compiler, running it, and timing it."""

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kerr_readout.classifier.calibration import Calibration
from kerr_readout.errors import InputError
from kerr_readout.hardware.c_source import c_template
from kerr_readout.outputs import Files

_FEEDBACK = "For feedback within a shot, export a filter as a controller's weights."


class Rate(NamedTuple):
    """The samples that a shot uses, and its seconds on one core by each entry point."""

    used_samples: int
    by_samples: float
    in_blocks: float


def compiled(files: Files, folder: Path, *flags: str) -> Path | None:
    """The example program, built in a scratch `folder`; None on a machine with no C compiler."""
    if not (compiler := shutil.which("cc")):
        return None
    for name, content in files.items():
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    sources, program = [str(folder / name) for name in files if name.endswith(".c")], folder / "readout"
    built = subprocess.run([compiler, "-O2", *flags, *sources, "-o", program], capture_output=True, text=True)
    if built.returncode:
        raise InputError(f"cc could not build the export: {built.stderr.strip()[:400]}")
    return program


def integers_only(prefix: str) -> str:
    """The flag with which the example reads sample by sample."""
    return f"-D{prefix.upper()}_INTEGERS_ONLY"


def labels_of(program: Path, counts: np.ndarray) -> np.ndarray:
    """What the example program prints for int16 shots, (shots, qubits)."""
    printed = subprocess.run([program], input=counts.astype("<i2").tobytes(), capture_output=True, check=True).stdout
    return np.array(printed.split(), int).reshape(len(counts), -1)


def measured_rate(files: Files, prefix: str) -> Rate | None:
    """On the export's own test vectors. None if this machine cannot build or run it."""
    with tempfile.TemporaryDirectory() as scratch:
        try:
            if not (program := compiled(files | {"main.c": c_template("timing.c", prefix)}, Path(scratch))):
                return None
            printed = subprocess.run([program], input=files["vectors.bin"], capture_output=True, check=True).stdout
        except (InputError, OSError, subprocess.CalledProcessError):
            return None
    used_samples, by_samples, in_blocks = printed.split()
    return Rate(int(used_samples), float(by_samples), float(in_blocks))


def rate_in_words(rate: Rate | None, calibration: Calibration) -> str:
    if rate is None:
        return f"No working cc was found, so its rate is not measured. {_FEEDBACK}"
    by_samples = 1e9 * rate.by_samples / rate.used_samples
    in_blocks = 1e9 * rate.in_blocks / rate.used_samples
    words = (
        f"On one core here (cc -O2) it takes {by_samples:,.1f} ns a sample one at a time, and {in_blocks:,.1f} ns in "
        f"blocks of shots, which is {1 / rate.in_blocks:,.0f} shots a second."
    )
    if calibration.time_unit != "s" or calibration.samples == 1:
        return f"{words} {_FEEDBACK}"
    spacing = 1e9 * calibration.dt
    if by_samples > spacing:
        return f"{words} A sample comes every {spacing:.3g} ns, so it is not real time. {_FEEDBACK}"
    return f"{words} That keeps up with a sample every {spacing:.3g} ns, but leaves out their way here. {_FEEDBACK}"
