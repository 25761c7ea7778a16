"""`trade` against the central optimum."""

import time

from gridpact.result import Result
from gridpact.studies import Verification
from gridpact.studies.central.trade import solve_trade
from gridpact_model.assets import read_market
from gridpact_model.fleet_file import FleetFile
from gridpact_model.trade import read_microgrid

# The central solver's own inaccuracy, relative to the same scale as the gap.
CENTRAL_ERROR = 1e-7


def verify(fleet: FleetFile, result: Result) -> Verification:
    summary, market = result.summary, read_market(fleet.section)
    sites = [read_microgrid(fleet.site(name)) for name in fleet.sites if name not in summary["missed"]]
    started = time.perf_counter()
    central = solve_trade(sites, market, fleet.horizon.hours, tolerance=1e-10).cost
    distributed = summary["total_cost"] - summary["repair_cost"]
    difference = (distributed - central) / summary["gap_scale"]
    seconds = time.perf_counter() - started
    return Verification("cost", distributed, central, difference, fleet.gap + CENTRAL_ERROR, seconds)
