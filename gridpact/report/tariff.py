"""What a day's prices save, what each household pays, and how the operator runs."""

from gridpact.report.story import Chart, Story, Table, Trace, amount, decimals_for
from gridpact.report.trade import MOST_SITE_VIEWS
from gridpact.result import Columns, Result
from gridpact_runtime.arrays import Array

_MONEY = {
    "unshifted_cost": "cost if unmoved",
    "bill": "bill",
    "discomfort_cost": "discomfort",
    "final_cost": "final cost",
    "gain": "gain",
}


def story(result: Result) -> Story:
    summary = result.summary
    flat, total, prices = summary["flat_price_cost"], summary["total_cost"], summary["prices"]
    decimals, price_decimals = decimals_for([flat, total]), decimals_for([summary["price_scale"]])
    sentences = [
        f"Prices run from {amount(min(prices), price_decimals)} to {amount(max(prices), price_decimals)} per kWh. "
        f"The day then costs {amount(total, decimals)} in supply, wear and discomfort, against "
        f"{amount(flat, decimals)} at a flat price, where no load moves.",
        f"At these prices no other plans could save the households more than {summary['regret']:.1e} together. "
        f"The fleet proved a gap to the optimum of at most {summary['gap']:.1e}.",
    ]
    return Story("Prices for the day ahead", sentences, household_table(result))


def household_table(result: Result) -> Table:
    """What each site pays in a day at the published prices, with and without moving its loads."""
    sites = {name: site for name, site in result.sites.items() if "bill" in site}
    decimals = decimals_for(site["unshifted_cost"] for site in sites.values())
    rows = [[name, *(amount(site[key], decimals) for key in _MONEY)] for name, site in sites.items()]
    total = ["all", *(amount(sum(site[key] for site in sites.values()), decimals) for key in _MONEY)]
    return Table(["site", *_MONEY.values()], rows, total)


def charts(result: Result) -> list[Chart]:
    return day_charts(result, {"": result.schedule()})


def day_charts(result: Result, days: dict[str, Columns], x: Array | None = None, x_label: str = "") -> list[Chart]:
    """The operator's side of each day, and the households' side of the first."""
    sites = {site: result.schedule(site) for site in list(result.sites)[:MOST_SITE_VIEWS]}
    loads = {
        name: [Trace("preferred", each["preferred_kw"]), Trace("at these prices", each["flexible_kw"])]
        for name, each in ({"all sites, together": next(iter(days.values()))} | sites).items()
    }
    stored = {name: [Trace("stored", day["stored_kwh"], "line")] for name, day in days.items()}
    return [
        Chart(
            "Prices", "price per kWh", {name: [Trace("price", day["price"])] for name, day in days.items()}, x, x_label
        ),
        Chart("The operator's supply", "kW", {name: _power(day) for name, day in days.items()}, x, x_label),
        Chart("The households' loads", "kW", loads, x, x_label),
        Chart("Stored energy", "kWh", stored, x, x_label),
    ]


def _power(day: Columns) -> list[Trace]:
    return [
        Trace("bought", day["buy_kw"], "stack"),
        Trace("renewable", day["renewable_kw"], "stack"),
        Trace("battery", day["discharge_kw"] - day["charge_kw"], "stack"),
        Trace("curtailed", day["curtailed_kw"]),
        Trace("load", day["load_kw"] + day["flexible_kw"]),
    ]
