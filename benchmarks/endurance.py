"""A year of quarter-hour slots: memory and open descriptors of each kind of process as the run goes.

python -m benchmarks.endurance
"""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.common import header, machine, row
from gridpact.examples import write_example
from gridpact.result import Result
from gridpact_runtime.round_log import latest_round

SITES, SLOTS = 3, 35_040
SAMPLED_AT = (1_000, 10_000, 20_000, 34_000)


def sample(launcher: psutil.Process) -> list[str]:
    """Resident megabytes and descriptors of the coordinator, the largest node and the launcher."""
    children = launcher.children()
    coordinator = [child for child in children if "coordinator" in child.cmdline()]
    kinds = coordinator, [child for child in children if child not in coordinator], [launcher]
    return [
        f"{max(each.memory_info().rss for each in kind) / 1e6:.1f} MB, {max(each.num_fds() for each in kind)}"
        for kind in kinds
    ]


def main() -> None:
    machine()
    with tempfile.TemporaryDirectory() as name:
        fleet, out = write_example("balance", Path(name) / "fleet", sites=SITES, slots=SLOTS), Path(name) / "out"
        command = [sys.executable, "-m", "gridpact", "run", str(fleet), "--out", str(out)]
        header("slot", "coordinator", "node", "launcher")
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as launcher:
            for slot in SAMPLED_AT:
                while launcher.poll() is None and int((latest_round(out) or {}).get("step", 0)) < slot:
                    time.sleep(0.05)
                with suppress(psutil.NoSuchProcess):
                    row(f"{slot:,}", *sample(psutil.Process(launcher.pid)))
        summary, site = Result(out).summary, next(out.glob("sites/*"))
        megabytes = sum(path.stat().st_size for path in site.rglob("*") if path.is_file()) / 1e6
        print(f"\nStatus {summary['status']} after {summary['solve_seconds']:.0f} s. A site wrote {megabytes:.0f} MB.")


if __name__ == "__main__":
    main()
