"""Rounds and time of a `hierarchy` slot from 2 to 32 microgrids, beside a central solve of both tiers.

Run as `python -m benchmarks.hierarchy`. Every party is its own process, and totals are masked from 3 microgrids on.
"""

import tempfile
from pathlib import Path

from gridpact.examples import write_example
from gridpact.running import run_fleet
from gridpact_coordinator.process import RunOptions
from gridpact_model.fleet_file import FleetFile


def main() -> None:
    print("| microgrids | rounds a slot, mean | most | worst difference from central | time over central |")
    print("|" + " --- |" * 5)
    for sites in (2, 4, 12, 32):
        with tempfile.TemporaryDirectory() as folder:
            fleet = FleetFile(write_example("hierarchy", Path(folder, "fleet"), sites=sites))
            summary = run_fleet(fleet, Path(folder, "out"), RunOptions(), verify=True).summary
        rounds = f"{summary['rounds'] / summary['slots']:.1f} | {summary['rounds_per_slot_max']}"
        ratio = summary["solve_seconds"] / summary["verify"]["seconds"]
        print(f"| {sites} | {rounds} | {summary['verify']['difference']:.0e} | {ratio:.2f} |", flush=True)


if __name__ == "__main__":
    main()
