"""Rounds that the offline optimum of `share` takes from 2 to 20 sites, beside a central solve.

Run as `python -m benchmarks.share`. Every party runs in this one process, so seconds are the whole fleet's work.
"""

import itertools
import tempfile
import time
import tomllib
from pathlib import Path

import numpy as np
import tomli_w

from gridpact.examples import write_example
from gridpact.simulate import simulate_fleet
from gridpact.studies.central.share import solve_share
from gridpact_model.fleet_file import FleetFile
from gridpact_model.share import read_setting, read_site

# Sites, slots, lines, and how many fleets.
CASES = [
    (2, 168, "nearest three", 5),
    (5, 48, "nearest three", 5),
    (10, 48, "nearest three", 5),
    (20, 48, "nearest three", 3),
    (20, 168, "nearest three", 1),
    (20, 24, "every pair", 1),
    (20, 24, "lossless", 1),
]


def write_fleet(folder: Path, sites: int, slots: int, lines: str, seed: int) -> Path:
    path = write_example("share", folder, sites=sites, slots=slots, seed=seed)
    fleet, random = tomllib.loads(path.read_text()), np.random.default_rng(seed)
    if lines == "every pair":
        fleet["lines"] = [
            fleet["lines"][0] | {"between": pair, "resistance_ohm": random.uniform(5, 30)}
            for pair in itertools.combinations(fleet["sites"], 2)
        ]
    elif lines == "lossless":
        fleet["lines"] = [line | {"resistance_ohm": 0} for line in fleet["lines"]]
    path.write_text(tomli_w.dumps(fleet))
    return path


def measure(path: Path) -> tuple[float, float, float]:
    """Rounds, the error in the cost, and the time over a central solve's. Both times include reading the files."""
    started = time.process_time()
    run = simulate_fleet(path)
    between = time.process_time()
    fleet = FleetFile(path)
    setting, sites = read_setting(fleet), {name: read_site(fleet.site(name)).actual for name in fleet.sites}
    central = solve_share(sites, setting.network, setting.buy_price, fleet.horizon.hours)
    ratio = (between - started) / (time.process_time() - between)
    return run.rounds[0], abs(run.summary["total_cost"] - central) / run.summary["gap_scale"], ratio


def main() -> None:
    print("| sites | slots | lines | fleets | rounds | worst error | CPU time over central | `paper`, first fleet |")
    print("| --- | --- | --- | --- | --- | --- | --- | --- |")
    for sites, slots, lines, fleets in CASES:
        with tempfile.TemporaryDirectory() as folder:
            paths = [write_fleet(Path(folder, str(seed)), sites, slots, lines, seed) for seed in range(1, fleets + 1)]
            rounds, errors, ratios = np.transpose([measure(path) for path in paths])
            paper = (
                simulate_fleet(paths[0], "paper").rounds[0]
                if lines == "nearest three" and sites * slots < 1000
                else "not run"
            )
        span = " to ".join(f"{count:.0f}" for count in sorted({rounds.min(), rounds.max()}))
        figures = f"{span} | {errors.max():.0e} | {np.median(ratios):.1f} | {paper}"
        print(f"| {sites} | {slots} | {lines} | {fleets} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
