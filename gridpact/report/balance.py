"""How supply met demand, what that cost, and what each site gave."""

import numpy as np

from gridpact.report.story import Chart, Story, Table, Trace, amount, decimals_for
from gridpact.result import Result

_FIGURES = {
    "delivered_kwh": "delivered kWh",
    "curtailed_kwh": "curtailed kWh",
    "discharge_kwh": "discharged kWh",
    "wear_cost": "wear",
    "delivered_value": "value at the prices",
}
MOST_SITE_VIEWS = 20


def story(result: Result) -> Story:
    summary, sites = result.summary, result.sites
    totals = {key: sum(site[key] for site in sites.values()) for key in ("generators", *_FIGURES)}
    rows = [
        [name, f"{site['generators']:,}", *(amount(site[key], decimals_for([totals[key]])) for key in _FIGURES)]
        for name, site in (*sites.items(), ("all", totals))
    ]
    costs = [summary[key] for key in ("total_cost", "generator_cost", "bill", "wear_cost")]
    total, fuel, bill, wear = (amount(cost, decimals_for(costs)) for cost in costs)
    sentences = [
        f"Supply met demand in {summary['slots']:,} slots at a cost of {total}: {fuel} for the conventional "
        f"generator, {bill} on the market and {wear} in battery wear."
    ]
    if summary["elastic_kwh"]:
        sentences.append(
            f"In the mean slot {summary['unserved_share']:.1%} of the elastic load went unserved. "
            f"The target, which holds in the long run, is {summary['unserved_share_target']:.1%}."
        )
    sentences.append(
        f"No slot took more than {summary['rounds_per_slot_max']:,} rounds, and the median slot took "
        f"{1000 * summary['slot_seconds_median']:,.1f} ms."
    )
    return Story(
        "Real-time balancing", sentences, Table(["site", "generators", *_FIGURES.values()], rows[:-1], rows[-1])
    )


def charts(result: Result) -> list[Chart]:
    rows = result.schedule()
    power = [
        Trace("sites", rows["delivered_kw"], "stack"),
        Trace("conventional generator", rows["generator_kw"], "stack"),
        Trace("market", rows["buy_kw"] - rows["sell_kw"], "stack"),
        Trace("curtailed", rows["curtailed_kw"]),
        Trace("load served", rows["load_kw"] + rows["elastic_served_kw"]),
    ]
    prices = {"market, buying": "buy_price", "clearing": "price", "market, selling": "sell_price"}
    slots = len(rows["price"])
    unserved = [
        Trace("mean so far", 100 * np.cumsum(rows["unserved_share"]) / np.arange(1, slots + 1), "line"),
        Trace("target", np.full(slots, 100 * result.summary["unserved_share_target"]), "line"),
    ]
    shown = [
        Chart("Balance", "kW", power),
        Chart("Prices", "price per kWh", [Trace(name, rows[key]) for name, key in prices.items()]),
        Chart("Elastic load not served", "%", unserved),
    ]
    if result.sites:
        together = np.zeros(slots)
        views = {"all sites, together": [Trace("stored", together, "line")]}
        for site in result.sites:
            stored_kwh = result.schedule(site)["stored_kwh"].copy()
            together += stored_kwh
            if len(views) <= MOST_SITE_VIEWS:
                views[site] = [Trace("stored", stored_kwh, "line")]
        shown.append(Chart("Stored energy", "kWh", views))
    return shown
