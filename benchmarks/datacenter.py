"""`datacenter`'s branch and bound beside SCIP on the same slots, and the gap that it proves on larger fleets.

Run as `python -m benchmarks.datacenter`. Wall seconds are those of a real run, a process a party, with masked totals.
CPU seconds are those of the same fleet in one process, which a busy machine disturbs less.
"""

import os
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pyscipopt

from benchmarks.datacenter_fleets import example_with
from gridpact.running import run_fleet
from gridpact.studies.central.datacenter import SingleLevel
from gridpact.studies.datacenter import Everything
from gridpact_coordinator.process import RunOptions, open_lead
from gridpact_model.fleet_file import DEFAULT_GAP, FleetFile
from gridpact_nodes.process import open_member
from gridpact_runtime.simulation import simulate

TIME_LIMIT_SECONDS = 12.0
CPU_CLOCK = 1


def usual(contract: dict[str, Any], fleet: Everything) -> None:
    contract["time_limit_seconds"] = TIME_LIMIT_SECONDS


def tight(contract: dict[str, Any], fleet: Everything) -> None:
    """A cap a fifth of the way from the lowest prices to the base prices, so that markups compete for it."""
    usual(contract, fleet)
    contract["average_price_max"] = (0.8 * fleet.tariff.price_min + 0.2 * fleet.tariff.base_price).mean(axis=1).tolist()


def alike(contract: dict[str, Any], fleet: Everything) -> None:
    """Two kinds of nearly flat tariff, and a cap that can hold back only a few data centers: a hard knapsack."""
    usual(contract, fleet)
    lowest = fleet.tariff.price_min.mean(axis=1)
    contract["average_price_max"] = (0.93 * lowest).tolist()
    for index, tariff in enumerate(contract["tariffs"].values()):
        tariff |= {"price_min": (lowest * (0.8, 1.0)[index % 2]).tolist(), "slope_per_kw": 1e-7}
        tariff["price_max"] = (1.6 * lowest).tolist()


def solve_with_scip(problem: SingleLevel, seconds: float) -> tuple[float, float, float, float]:
    """The best load index, its bound, and the wall and CPU seconds inside SCIP. Building the model is not counted."""
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams({"limits/gap": DEFAULT_GAP, "limits/time": seconds, "timing/clocktype": CPU_CLOCK})
    values = [model.addVar(vtype="B" if binary else "C", ub=1) for binary in problem.binary]
    for row, low, high in zip(problem.rows.A, problem.rows.lb, problem.rows.ub, strict=True):
        total = pyscipopt.quicksum(row[index] * values[index] for index in np.flatnonzero(row))
        model.addCons(total == high if low == high else total <= high)
    cost = problem.constant
    for share, linear, quadratic in zip(values, problem.linear, problem.quadratic, strict=False):
        square = model.addVar(ub=1)
        model.addCons(share * share <= square)
        cost += linear * share + quadratic * square
    model.setObjective(cost)
    wall, cpu = time.perf_counter(), time.process_time()
    model.optimize()
    best = problem.unit * model.getPrimalbound() if model.getNSols() else np.inf
    return best, problem.unit * model.getDualbound(), time.perf_counter() - wall, time.process_time() - cpu


def cpu_seconds(fleet: FleetFile) -> float:
    """Of all parties together, once their files are read."""
    lead, members = open_lead(fleet, "global"), {site: open_member(fleet, site) for site in fleet.sites}
    started = time.process_time()
    simulate(lead, members, "global", fleet.mechanism.methods["global"])
    return time.process_time() - started


def compare(path: Path) -> str:
    fleet = FleetFile(path)
    summary, our_cpu = run_fleet(fleet, path.parent / "out", RunOptions()).summary, cpu_seconds(fleet)
    problems, left, results = Everything.read(fleet).single_levels(), TIME_LIMIT_SECONDS, []
    for done, problem in enumerate(problems):
        # A slot may take up to twice its share of the time that is left.
        results.append(solve_with_scip(problem, max(2 * left / (len(problems) - done + 1), 0.05)))
        left -= results[-1][3]
    best, bound, wall, cpu = np.sum(results, axis=0)
    our_wall, unsolved = summary["solve_seconds"], int(np.isinf(results).any(axis=1).sum())
    ours = f"{summary['status']}, {summary['gap']:.0e} | {summary['nodes']:,}"
    peer = f"no tariff in {unsolved} slots" if unsolved else f"{max(1 - bound / best, 0):.0e}"
    times = f"{our_wall:.2f} / {wall:.2f} = {our_wall / wall:.2f} | {our_cpu:.3f} / {cpu:.2f} = {our_cpu / cpu:.2f}"
    return f"{ours} | {peer} | {times} | {'' if unsolved else format(summary['load_index'] / best - 1, '+.0e')}"


def main() -> None:
    header = "data centers | contract | status and gap | nodes | SCIP's gap | wall s, ours / SCIP | CPU s, ours / SCIP"
    print(f"| {header} | our index over SCIP's |\n|{' --- |' * 8}")
    for centers in (4, 20):
        for contract in (usual, tight, alike):
            with tempfile.TemporaryDirectory() as folder:
                figures = compare(example_with(Path(folder), centers, 1, contract))
            print(f"| {centers} | {contract.__name__} | {figures} |", flush=True)
    print(f"\n24 slots, and a time limit of {TIME_LIMIT_SECONDS:g} s for each. Load average {os.getloadavg()[0]:.1f}.")


if __name__ == "__main__":
    main()
