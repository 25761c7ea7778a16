"""What the benchmarks share."""

import json
import os
import platform
import subprocess
import sys
from pathlib import Path
from typing import Any


def run(fleet: Path, out: Path, *options: str) -> dict[str, Any]:
    """Run a fleet as real processes, and return its summary."""
    command = [sys.executable, "-m", "gridpact", "run", str(fleet), "--out", str(out), "--overwrite", *options]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    summary: dict[str, Any] = json.loads((out / "summary.json").read_text())
    return summary


def header(*names: str) -> None:
    print(f"\n| {' | '.join(names)} |\n|{' --- |' * len(names)}")


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def machine() -> None:
    load = os.getloadavg()[0]
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, load {load:.1f}")
