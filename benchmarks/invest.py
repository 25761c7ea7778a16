"""Rounds that `invest` takes from 3 to 100 sites, on 10 scenario days of a year, beside a central solve.

Run as `python -m benchmarks.invest`. Every party runs in this one process, so seconds are the whole fleet's work.
"""

import tempfile
import time
from pathlib import Path

import numpy as np

from gridpact.examples import write_example
from gridpact.simulate import simulate_fleet
from gridpact.studies.central.invest import solve_invest
from gridpact.studies.invest import read_all
from gridpact_model.fleet_file import FleetFile

SEEDS = range(1, 4)


def measure(path: Path) -> tuple[float, float, float]:
    """Rounds, the cost's error, and the time over a central solve's. Both times include reading the files."""
    started = time.process_time()
    run = simulate_fleet(path)
    between = time.process_time()
    fleet = FleetFile(path)
    central = solve_invest(*read_all(fleet), fleet.horizon.hours).cost
    ratio = (between - started) / (time.process_time() - between)
    return run.rounds[0], abs(run.summary["total_cost"] / central - 1), ratio


def main() -> None:
    print("| sites | rounds, 3 fleets | worst cost error | CPU time over central |\n| --- | --- | --- | --- |")
    for sites in (3, 10, 30, 100):
        with tempfile.TemporaryDirectory() as folder:
            paths = [write_example("invest", Path(folder, str(seed)), sites=sites, seed=seed) for seed in SEEDS]
            rounds, errors, ratios = np.transpose([measure(path) for path in paths])
        figures = f"{rounds.min():.0f} to {rounds.max():.0f} | {errors.max():.0e} | {np.median(ratios):.2f}"
        print(f"| {sites} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
