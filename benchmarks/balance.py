"""`balance` across real processes: speed beside cvxpy, growth with the fleet, memory, the journal and masking.

Run as `python -m benchmarks.balance [PART...]`. The parts are speed, scale and memory, and on request masking and year.
Every run is `gridpact run` with its defaults. A slot's time leaves out start-up and the final output.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import psutil

from gridpact.examples import write_example
from gridpact.result import Result
from gridpact.studies.balance import read_records, replay
from gridpact_model.fleet_file import FleetFile
from gridpact_runtime.journal import Journal
from gridpact_runtime.round_log import latest_round


@dataclass(frozen=True)
class Run:
    result: Result
    seconds: float  # the whole command
    samples: np.ndarray  # slots done, CPU seconds and PSS in MB over all processes

    @property
    def slot_ms(self) -> float:
        return 1000 * self.result.summary["slot_seconds_median"]

    @property
    def mean_slot_ms(self) -> float:
        return 1000 * self.result.summary["solve_seconds"] / self.result.summary["slots"]

    @property
    def clearing(self) -> np.ndarray:
        """The samples taken while slots were being cleared."""
        return self.samples[(self.samples[:, 0] > 0) & (self.samples[:, 0] < self.result.summary["slots"] - 1)]

    @property
    def cpu_ms(self) -> float:
        """For a slot, over all processes. Other work on the machine changes this far less than the wall time."""
        return 1000 * np.polyfit(self.clearing[:, 0], self.clearing[:, 1], 1)[0]


def run(fleet: Path, *options: str, memory: bool = False) -> Run:
    """Reading PSS slows the fleet down, so it is done only on request."""
    out = Path(tempfile.mkdtemp(dir=fleet.parent))
    command = [sys.executable, "-m", "gridpact", "run", str(fleet), "--out", str(out), *options]
    started, samples, parties = time.perf_counter(), [], []
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as launcher:
        while launcher.poll() is None:
            with suppress(psutil.Error):
                step = int((latest_round(out) or {"step": -1})["step"])
                parties = launcher.children() if step <= 0 or not parties else parties
                cpu = sum(sum(party.cpu_times()[:2]) for party in parties)
                pss = sum(each.memory_full_info().pss for each in (launcher, *parties)) / 1e6 if memory else 0.0
                samples.append((step, cpu, pss))
            time.sleep(0.1)
    if launcher.returncode:
        raise SystemExit(f"{' '.join(command)} failed.")
    return Run(Result(out), time.perf_counter() - started, np.array(samples))


def table(header: str, *rows: str) -> None:
    print(f"\n| {header} |\n|{' --- |' * (header.count('|') + 1)}", *(f"| {row} |" for row in rows), sep="\n")
    print(f"\nLoad average {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores.", flush=True)


def journal_cpu_ms(done: Run, scratch: Path) -> float:
    """Write every party's outcomes to a journal again, and time only that."""
    seconds = 0.0
    for folder in (done.result.out, *(done.result.out / "sites").iterdir()):
        with closing(Journal(folder)) as written, closing(Journal(Path(tempfile.mkdtemp(dir=scratch)))) as again:
            for outcome in written:
                started = time.process_time()
                again.append(outcome)
                seconds += time.process_time() - started
    return 1000 * seconds / done.result.summary["slots"]


def speed(scratch: Path) -> None:
    path = write_example("balance", scratch / "fleet", units=100_000, sites=16, slots=192)
    done, fleet, central, worst = run(path), FleetFile(path), [], 0.0
    for model, decision in islice(
        replay(fleet, done.result.schedule(), read_records(fleet, done.result)), 10, None, 37
    ):
        started = time.perf_counter(), time.process_time()
        best = model.solve()
        central.append((time.perf_counter() - started[0], time.process_time() - started[1]))
        excess = (model.objective(decision) - model.objective(best)) / (model.rules.price_scale * model.energy_kwh)
        worst = max(worst, abs(excess[0]))
    (wall_ms, cpu_ms), journal_ms = 1000 * np.median(central, axis=0), journal_cpu_ms(done, scratch)
    table(
        "100,000 generators, 16 sites | fleet | cvxpy with Clarabel | ratio",
        f"median slot, ms | {done.slot_ms:.1f} | {wall_ms:,.0f} | {wall_ms / done.slot_ms:.0f}",
        f"mean slot, ms | {done.mean_slot_ms:.1f} | | {wall_ms / done.mean_slot_ms:.0f}",
        f"median slot beside the solver's CPU, ms | {done.slot_ms:.1f} | {cpu_ms:,.0f} | {cpu_ms / done.slot_ms:.0f}",
        f"CPU for a slot over all processes, ms | {done.cpu_ms:.1f} | {cpu_ms:,.0f} | {cpu_ms / done.cpu_ms:.0f}",
        f"of which the journal, ms | {journal_ms:.1f} | | adds {journal_ms / (done.cpu_ms - journal_ms):.0%}",
        f"worst difference in a slot's objective | {worst:.0e} | | ",
    )


def scale(scratch: Path) -> None:
    rows, before = [], None
    for units in (1_000, 10_000, 100_000, 1_000_000):
        done = run(write_example("balance", scratch / str(units), units=units, sites=16, slots=96))
        summary = done.result.summary
        growth = f"{done.slot_ms / before.slot_ms:.1f} | {done.cpu_ms / before.cpu_ms:.1f}" if before else " | "
        rounds = f"{summary['rounds'] / 96:.1f}, {summary['rounds_per_slot_max']}"
        rows.append(f"{units:,} | {rounds} | {done.slot_ms:.1f} | {done.cpu_ms:.1f} | {growth} | {done.seconds:.1f}")
        before = done
    table(
        "generators | rounds: mean, most | median slot, ms | CPU, ms | slot over last | CPU over last | run, s", *rows
    )


def memory(scratch: Path) -> None:
    rows = []
    for slots in (8, 96):
        started = time.perf_counter()
        path = write_example("balance", scratch / f"memory{slots}", units=1_000_000, sites=16, slots=slots)
        written, done = time.perf_counter() - started, run(path, memory=True)
        clearing = ", ".join(f"{part.max():,.0f}" for part in np.array_split(done.clearing[:, 2], 3) if len(part))
        rows.append(f"{slots} | {written:.1f} | {done.samples[:, 2].max():,.0f} | {clearing}")
    table("slots of 1,000,000 generators | init, s | peak PSS, MB | in each third of the slots", *rows)


def masking(scratch: Path) -> None:
    rows = []
    for sites, slots in ((3, 600), (10, 200), (30, 80), (100, 40)):
        path = write_example("balance", scratch / str(sites), sites=sites, slots=slots)
        plain, masked = (run(path, "--privacy", privacy) for privacy in ("plain", "masked"))
        ratios = f"{masked.mean_slot_ms / plain.mean_slot_ms:.2f} | {masked.cpu_ms / plain.cpu_ms:.2f}"
        rows.append(f"{sites} | {plain.mean_slot_ms:.1f} | {masked.mean_slot_ms:.1f} | {ratios}")
    table("sites | plain slot, ms | masked slot, ms | ratio | ratio of CPU", *rows)


def year(scratch: Path) -> None:
    done = run(write_example("balance", scratch / "fleet", sites=3, slots=35_040), "--verify", memory=True)
    summary, pss = done.result.summary, done.clearing[:, 2]
    table(
        "35,040 slots, 3 sites | figure",
        f"PSS after a tenth, half and all of the slots, MB | {pss[len(pss) // 10]:.0f}, {pss[len(pss) // 2]:.0f}, "
        f"{pss[-1]:.0f}",
        f"most rounds in a slot | {summary['rounds_per_slot_max']}",
        f"clearing, verifying and the whole command, s | {summary['solve_seconds']:.0f}, "
        f"{summary['verify']['seconds']:.0f}, {done.seconds:.0f}",
        f"worst difference from the central solve | {summary['verify']['difference']:.0e}",
        f"report, MB | {(done.result.out / 'report.html').stat().st_size / 1e6:.1f}",
    )


PARTS: dict[str, Callable[[Path], None]] = {part.__name__: part for part in (speed, scale, memory, masking, year)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        raise SystemExit(f"There is no part {min(unknown)}. Choose from: {', '.join(PARTS)}.")
    for name in sys.argv[1:] or ("speed", "scale", "memory"):
        with tempfile.TemporaryDirectory() as folder:
            PARTS[name](Path(folder))
