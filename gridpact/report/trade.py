"""What a day of trading saved, who gains, and how each site runs."""

import numpy as np

from gridpact.report.story import Chart, Story, Table, Trace, amount, decimals_for
from gridpact.result import Columns, Result

_MONEY = {
    "standalone_cost": "cost alone",
    "operating_cost": "own cost",
    "payment": "pays",
    "final_cost": "final cost",
    "gain": "gain",
}
MOST_SITE_VIEWS = 100


def story(result: Result) -> Story:
    summary, sites = result.summary, result.sites
    alone, together = summary["standalone_cost"], summary["total_cost"]
    decimals = decimals_for([alone, together, *(site["standalone_cost"] for site in sites.values())])
    rows = [[name, *(amount(site[key], decimals) for key in _MONEY)] for name, site in sites.items()]
    total = ["all", *(amount(sum(site[key] for site in sites.values()), decimals) for key in _MONEY)]
    if summary["traders"]:
        answer = (
            f"Trading saves {amount(alone - together, decimals)}: the fleet's cost falls from "
            f"{amount(alone, decimals)} to {amount(together, decimals)}. "
            f"Each of the {summary['traders']} sites that trade gains {amount(summary['gain_each'], decimals)}."
        )
    else:
        answer = f"Trading would save nothing, so every site keeps its own plan, at {amount(alone, decimals)} in all."
    sentences = [answer, f"The fleet proved a gap to the optimum of at most {summary['gap']:.1e}."]
    if summary["repair_cost"] > 1e-6 * summary["gap_scale"]:
        repair = amount(summary["repair_cost"], decimals)
        sentences.append(f"Keeping batteries from charging and discharging at once cost {repair} on top of that.")
    return Story("A day of energy trading", sentences, Table(["site", *_MONEY.values()], rows, total))


def charts(result: Result) -> list[Chart]:
    prices, sites = result.schedule(), result.sites
    lines = {"grid, buying": "buy_price", "clearing": "price", "grid, selling": "sell_price"}
    price_chart = Chart("Prices", "price per kWh", [Trace(name, prices[key]) for name, key in lines.items()])
    if not sites:
        return [price_chart]
    money = [
        Trace(_MONEY[key], [site[key] for site in sites.values()], "bar")
        for key in ("standalone_cost", "final_cost", "payment")
    ]
    return [
        Chart("Costs and payments", "money", money, list(sites), "a negative payment is received"),
        price_chart,
        *schedule_charts(result),
    ]


def schedule_charts(result: Result) -> list[Chart]:
    """Power and stored energy, for all sites together and for each."""
    schedules = {site: result.schedule(site) for site in result.sites}
    shared = [key for key in next(iter(schedules.values())) if all(key in each for each in schedules.values())]
    whole = {key: np.sum([each[key] for each in schedules.values()], axis=0) for key in shared}
    views = {"all sites, together": whole} | dict(list(schedules.items())[:MOST_SITE_VIEWS])
    return [
        Chart("Schedules", "kW", {name: _power(schedule) for name, schedule in views.items()}),
        Chart(
            "Stored energy",
            "kWh",
            {name: [Trace("stored", each["stored_kwh"], "line")] for name, each in views.items()},
        ),
    ]


def _power(schedule: Columns) -> list[Trace]:
    """Sources above zero and sinks below. Their sum is the load."""
    return [
        Trace("grid", schedule["buy_kw"] - schedule["sell_kw"], "stack"),
        Trace("trade", schedule["trade_kw"], "stack"),
        Trace("renewable", schedule["renewable_kw"], "stack"),
        Trace("battery", schedule["discharge_kw"] - schedule["charge_kw"], "stack"),
        Trace("curtailed", schedule["curtailed_kw"]),
        Trace("load", schedule["load_kw"] + schedule["flexible_kw"]),
    ]
