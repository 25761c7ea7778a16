"""How much smoother the macrogrid's load is, and what each microgrid did for it."""

from gridpact.report.story import Chart, Story, Table, Trace, amount, decimals_for
from gridpact.result import Columns, Result
from gridpact_runtime.roles import Values

_COLUMNS = {
    "load_kwh": "load kWh",
    "renewable_kwh": "renewable",
    "generator_kwh": "generator",
    "exchange_kwh": "from macrogrid",
    "trade_kwh": "from microgrids",
    "cost": "cost",
}
MOST_SITE_VIEWS = 100


def story(result: Result) -> Story:
    summary, sites = result.summary, _microgrids(result)
    decimals = {key: decimals_for(site[key] for site in sites.values()) for key in _COLUMNS}
    rows = [[name, *(amount(site[key], decimals[key]) for key in _COLUMNS)] for name, site in sites.items()]
    total = ["all", *(amount(sum(site[key] for site in sites.values()), decimals[key]) for key in _COLUMNS)]
    money = decimals_for([summary["total_cost"]])
    sentences = [
        f"The microgrids' generators and batteries cost {amount(summary['microgrid_cost'], money)}, and the lines "
        f"{amount(summary['line_cost'], money)}. In every slot the proven gap is at most {summary['gap']:.1e}."
    ]
    if summary["peak_kw"] is not None:
        figures = (("peak", "peak_kw", "kW"), ("variance", "variance_kw2", "kW²"), ("energy", "generation_kwh", "kWh"))
        changes = [_change(name, summary[f"original_{key}"], summary[key], unit) for name, key, unit in figures]
        sentences.insert(0, f"Against what its own users would have drawn, the macrogrid's {'; its '.join(changes)}.")
    if shed := [name for name, site in sites.items() if site["unserved_kwh"] > 0]:
        sentences.append(f"Load was shed while running as an island at: {', '.join(shed)}.")
    return Story("Power scheduling in three tiers", sentences, Table(["microgrid", *_COLUMNS.values()], rows, total))


def charts(result: Result) -> list[Chart]:
    whole = result.schedule()
    loads = {"users' preferred load": "original_kw", "scheduled load": "load_kw", "to the microgrids": "exchange_kw"}
    macrogrid = Chart("Macrogrid load", "kW", [Trace(name, whole[key]) for name, key in loads.items()])
    schedules = {name: result.schedule(name) for name in list(_microgrids(result))[:MOST_SITE_VIEWS]}
    if not schedules:
        return [macrogrid]
    exchange = {"least": "exchange_min_kw", "ordered": "exchange_kw", "most": "exchange_max_kw"}
    offers = {site: [Trace(name, each[key]) for name, key in exchange.items()] for site, each in schedules.items()}
    return [
        macrogrid,
        Chart("Microgrids", "kW", {name: _power(schedule) for name, schedule in schedules.items()}),
        Chart("Exchange with the macrogrid", "kW imported", offers),
        Chart("Stored energy", "kWh", [Trace(name, each["stored_kwh"], "line") for name, each in schedules.items()]),
    ]


def _microgrids(result: Result) -> dict[str, Values]:
    return {name: site for name, site in result.sites.items() if site["role"] == "microgrid"}


def _change(name: str, before: float, after: float, unit: str) -> str:
    decimals = decimals_for([before, after])
    share = f" ({after / before - 1:+.1%})" if before > 1e-9 * after else ""
    return f"{name} goes from {amount(before, decimals)} to {amount(after, decimals)} {unit}{share}"


def _power(schedule: Columns) -> list[Trace]:
    """Sources above zero and sinks below. Their sum is the load."""
    sources = {
        "macrogrid": "delivered_kw",
        "microgrids": "trade_kw",
        "renewable": "renewable_kw",
        "generator": "generator_kw",
    }
    return [
        *(Trace(name, schedule[key], "stack") for name, key in sources.items()),
        Trace("battery", schedule["discharge_kw"] - schedule["charge_kw"], "stack"),
        Trace("load", schedule["load_kw"]),
    ]
