"""Rounds that `tariff` takes from 3 to 100 sites, beside Algorithm 3.1 and a central solve.

Run as `python -m benchmarks.tariff`. Every party runs in this one process, so seconds are the whole fleet's work.
"""

import tempfile
import time
from pathlib import Path

import numpy as np

from gridpact.examples import write_example
from gridpact.simulate import simulate_fleet
from gridpact.studies.central.tariff import solve_tariff
from gridpact_model.fleet_file import FleetFile
from gridpact_model.tariff import read_household, read_operator

SEEDS = range(1, 6)


def measure(path: Path) -> tuple[float, float, float]:
    """Rounds, the worst price's error, and the time over a central solve's. Both times include reading the files."""
    started = time.process_time()
    run = simulate_fleet(path)
    between = time.process_time()
    fleet = FleetFile(path)
    sites = [read_household(fleet.site(name)) for name in fleet.sites]
    prices = solve_tariff(read_operator(fleet.operator()), sites, fleet.horizon.hours).prices
    ratio = (between - started) / (time.process_time() - between)
    return run.rounds[0], np.abs(run.summary["prices"] - prices).max() / prices.max(), ratio


def main() -> None:
    print("| sites | rounds, 5 fleets | worst price error | CPU time over central | Algorithm 3.1's rounds, 1 fleet |")
    print("| --- | --- | --- | --- | --- |")
    for sites in (3, 10, 30, 100):
        with tempfile.TemporaryDirectory() as folder:
            paths = [write_example("tariff", Path(folder, str(seed)), sites=sites, seed=seed) for seed in SEEDS]
            rounds, errors, ratios = np.transpose([measure(path) for path in paths])
            paper = simulate_fleet(paths[0], "paper").rounds[0] if sites <= 30 else "not run"
        figures = f"{rounds.min():.0f} to {rounds.max():.0f} | {errors.max():.0e} | {np.median(ratios):.2f}"
        print(f"| {sites} | {figures} | {paper} |", flush=True)


if __name__ == "__main__":
    main()
