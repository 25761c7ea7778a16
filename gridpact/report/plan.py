"""Who builds what, what it costs, what each site gains, and a typical day."""

from gridpact.report.days import HOURS_LABEL, basis, day_views, hours_of_day
from gridpact.report.story import Chart, Story, Table, Trace, amount, decimals_for
from gridpact.report.trade import MOST_SITE_VIEWS
from gridpact.result import Columns, Result
from gridpact_model.plants import KINDS

_COLUMNS = {
    "solar_kw": "solar kW",
    "wind_kw": "wind kW",
    "capital_cost": "invests",
    "operating_cost": "operation",
    "payment": "pays",
    "final_cost": "final cost",
    "standalone_cost": "cost alone",
    "gain": "gain",
}


def story(result: Result) -> Story:
    summary, sites = result.summary, result.sites
    alone, together, builders = summary["standalone_cost"], summary["total_cost"], summary["builders"]
    sizes = [summary[f"{kind}_kw"] for kind in KINDS]

    def shown(key: str, value: float) -> str:
        largest = max(sizes) if key.endswith("_kw") else summary["gap_scale"]
        return amount(value, 0 if largest >= 1000 or not largest else decimals_for([largest]))

    def money(value: float) -> str:
        return shown("cost", value)

    advice = "Nobody should build: no plant would pay for itself."
    if builders:
        built = " and ".join(f"{shown('_kw', kw)} kW of {kind}" for kind, kw in zip(KINDS, sizes, strict=True) if kw)
        advice = f"Build {built} at {', '.join(builders)}, for {money(summary['capital_cost'])}."
    gain = f"Planning together saves nothing, so every site keeps its own plan, at {money(alone)} in all."
    if summary["gain_each"]:
        gain = (
            f"Planning together cuts the whole cost from {money(alone)} to {money(together)}, in today's money. "
            f"After payments, every site gains {money(summary['gain_each'])}. A negative payment is received."
        )
    sentences = [advice, gain, basis(summary)]
    if summary["status"] == "time_limit":
        sentences[0] = advice if builders else "Nobody builds."
        sentences.insert(
            0,
            f"The search stopped at its time limit. This is the best plan found, and another could be cheaper by up to "
            f"{money(summary['gap'] * summary['gap_scale'])}. Raise time_limit_seconds under [plan] to go on.",
        )
    if summary["repair_cost"] > 1e-6 * summary["gap_scale"]:
        sentences.append(
            f"Keeping batteries from charging and discharging at once adds {money(summary['repair_cost'])}."
        )
    rows = [[name, *(shown(key, site[key]) for key in _COLUMNS)] for name, site in sites.items()]
    total = ["all", *(shown(key, sum(site[key] for site in sites.values())) for key in _COLUMNS)]
    return Story("Who should build what", sentences, Table(["site", *_COLUMNS.values()], rows, total))


def charts(result: Result) -> list[Chart]:
    sites, hours = result.sites, hours_of_day(result.summary)
    days = {name: _power(day) for name, day in day_views(result).items()}
    fleet = Chart("All sites, day by day", "kW", days, hours, HOURS_LABEL)
    if not sites:
        return [fleet]

    def bars(names: dict[str, str]) -> list[Trace]:
        return [Trace(name, [site[key] for site in sites.values()], "bar") for key, name in names.items()]

    sizes = {f"{kind}_kw": kind for kind in KINDS} | {f"standalone_{kind}_kw": f"{kind}, if alone" for kind in KINDS}
    money = {key: _COLUMNS[key] for key in ("standalone_cost", "final_cost", "payment")}
    sent = [
        Trace(f"from {name}", [site["sent_kwh_per_day"].get(other, 0.0) for other in sites], "stack")
        for name, site in sites.items()
        if any(site["sent_kwh_per_day"].values())
    ]
    typical = {name: _power(result.schedule(name)) for name in list(sites)[:MOST_SITE_VIEWS]}
    return [
        Chart("What each site builds", "kW", bars(sizes), list(sites)),
        Chart("Costs and payments", "money", bars(money), list(sites), "a negative payment is received"),
        *([Chart("Energy sent to each site", "kWh on an average day", sent, list(sites))] if sent else []),
        fleet,
        Chart("Each site on the typical day", "kW", typical, hours, HOURS_LABEL),
    ]


def _power(day: Columns) -> list[Trace]:
    """Sources above zero and sinks below. Over all sites, the links' net is their loss."""
    return [
        Trace("grid", day["buy_kw"], "stack"),
        Trace("links", day["received_kw"] - day["sent_kw"], "stack"),
        Trace("renewable", day["renewable_kw"], "stack"),
        Trace("battery", day["discharge_kw"] - day["charge_kw"], "stack"),
        Trace("curtailed", day["curtailed_kw"]),
        Trace("load", day["load_kw"] + day["flexible_kw"]),
    ]
