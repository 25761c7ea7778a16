"""How the tariff moved the load between substations, and what it did to the provider's bill."""

import csv

import numpy as np

from gridpact.report.story import Chart, Story, Table, Trace, amount, decimals_for
from gridpact.result import Columns, Result
from gridpact_model.outputs import DETAILS
from gridpact_runtime.errors import InputError
from gridpact_runtime.roles import Values

MOST_SITE_VIEWS = 100
_BEFORE, _AFTER = "flat base prices", "published tariff"


def story(result: Result) -> Story:
    summary, sites, hours = result.summary, _by_site(result), result.summary["step_minutes"] / 60
    before, after = summary["bill_base_prices"], summary["bill"]
    decimals = decimals_for([before, after])

    def row(name: str, peaks: list[float], bills: list[float]) -> list[str]:
        return [name, *(f"{peak:.1%}" for peak in peaks), *(amount(bill, decimals) for bill in bills)]

    rows = [
        row(
            name,
            [site["load_ratio_base_prices"].max(), site["load_ratio"].max()],
            [hours * site["base_price"] @ site["power_base_prices_kw"], hours * site["price"] @ site["power_kw"]],
        )
        for name, site in sites.items()
    ]
    total = row("all", [summary["peak_load_ratio_base_prices"], summary["peak_load_ratio"]], [before, after])
    indices = summary["load_index_base_prices"], summary["load_index"]
    sentences = [
        f"Against flat base prices, the load index {_change(*indices)} and the provider's bill "
        f"{_change(before, after)}.",
        _proof(summary),
    ]
    if summary["background_error"]:
        sentences.append(
            f"Loads are the worst case, with background load {100 * summary['background_error']:g}% above its "
            f"forecast. If the forecast holds, the load index is {summary['load_index_forecast']:,.7g}."
        )
    schedule = result.schedule()
    if dearer := int((schedule["bill"] - schedule["bill_base_prices"] > 1e-6 * np.abs(schedule["bill"])).sum()):
        sentences.append(
            f"In {dearer} of {summary['slots']} slots the bill rises even under the cheapest tariff found for its load."
        )
    header = ["substation", "peak load before", "peak load after", "bill before", "bill after"]
    return Story("Pricing data centers to balance substations", sentences, Table(header, rows, total))


def charts(result: Result) -> list[Chart]:
    sites, schedule = _by_site(result), result.schedule()
    shown = dict(list(sites.items())[:MOST_SITE_VIEWS])
    ratios = {_BEFORE: "load_ratio_base_prices", _AFTER: "load_ratio"}
    peaks = [Trace(name, [100 * site[key].max() for site in sites.values()], "bar") for name, key in ratios.items()]
    highest = [Trace(name, 100 * np.max([s[key] for s in sites.values()], axis=0)) for name, key in ratios.items()]
    loading = {"the most loaded substation of each slot": highest} | {
        name: [
            *(Trace(label, 100 * site[key]) for label, key in ratios.items()),
            Trace("background alone", 100 * site["background_kw"] / site["capacity_kw"]),
        ]
        for name, site in shown.items()
    }
    indices = {_BEFORE: "load_index_base_prices", _AFTER: "load_index", "lower bound": "load_index_lower_bound"}
    prices = {name: [Trace(_BEFORE, s["base_price"]), Trace(_AFTER, s["price"])] for name, s in shown.items()}
    power = {
        label: [Trace(name, site[key], "stack") for name, site in shown.items()]
        for label, key in ((_AFTER, "power_kw"), (_BEFORE, "power_base_prices_kw"))
    }
    return [
        Chart("Peak substation loading, before and after", "% of capacity", peaks, list(sites)),
        Chart("Substation loading, before and after", "% of capacity", loading),
        Chart("Load index", "kW", [Trace(name, schedule[key]) for name, key in indices.items()]),
        Chart("Data center power", "kW", power),
        Chart("Prices", "price per kWh", prices),
        Chart("Bill", "money a slot", [Trace(_BEFORE, schedule["bill_base_prices"]), Trace(_AFTER, schedule["bill"])]),
    ]


def _change(before: float, after: float) -> str:
    decimals = decimals_for([before, after])
    if abs(after - before) <= 1e-7 * abs(before):
        return f"stays at {amount(after, decimals)}"
    share = f" by {100 * abs(after / before - 1):.3g}%" if before > 0 else ""
    return f"{'falls' if after < before else 'rises'}{share} ({amount(before, decimals)} to {amount(after, decimals)})"


def _proof(summary: Values) -> str:
    above = summary["load_index"] / summary["load_index_lower_bound"] - 1 if summary["load_index_lower_bound"] else 0
    direct = f"The index is {max(above, 0):.2%} above what the utility could reach by splitting the workload itself."
    if summary["method"] == "descent":
        return f"{direct} Descent does not prove that no tariff does better."
    if summary["time_limit_reached"]:
        return (
            f"{direct} The search stopped at its time limit of {summary['time_limit_seconds']:g} s, with a proven gap "
            f"to the best tariff of {summary['gap']:.1e}. Raise time_limit_seconds under [datacenter] to narrow it."
        )
    return f"{direct} The utility proved a gap to the best tariff of at most {summary['gap']:.1e}."


def _by_site(result: Result) -> dict[str, Columns]:
    """The utility's two tables, as the columns of each data center."""
    cells: dict[str, dict[str, list[float]]] = {}
    for path in (result.out / DETAILS / name for name in ("tariff.csv", "substations.csv")):
        try:
            with path.open(encoding="utf-8", newline="") as file:
                for row in csv.DictReader(file):
                    site, _ = cells.setdefault(row.pop("site"), {}), row.pop("time")
                    for name, cell in row.items():
                        site.setdefault(name, []).append(float(cell))
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{path} is missing or damaged. Rebuild it with --resume.") from None
    return {site: {name: np.array(values) for name, values in columns.items()} for site, columns in cells.items()}
