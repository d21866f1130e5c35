"""Running a rig of tests/vendors in one of the environments that scripts/install_vendors makes."""

import os
import subprocess
from pathlib import Path

ROOT = Path(__file__).parents[1]


def run_rig(environment, rig, *arguments):
    python = ROOT / ".vendors" / environment / "bin/python"
    assert python.exists(), "run scripts/install_vendors"
    headless = os.environ | {"MPLBACKEND": "agg", "QT_QPA_PLATFORM": "offscreen"}
    command = [python, ROOT / f"tests/vendors/rigs/{rig}.py", *arguments]
    result = subprocess.run(command, capture_output=True, text=True, env=headless, check=False)
    assert result.returncode == 0, result.stderr[-3000:]
    return result.stdout
