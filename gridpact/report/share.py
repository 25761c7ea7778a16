"""What the lines saved, what they carried, and how each site runs."""

from gridpact.report.story import Chart, Story, Table, Trace, amount, decimals_for
from gridpact.report.trade import MOST_SITE_VIEWS, schedule_charts
from gridpact.result import Result
from gridpact_runtime.roles import Values

_COLUMNS = {
    "standalone_cost": "cost alone",
    "operating_cost": "own cost",
    "sent_kwh": "net sent, kWh",
    "received_kwh": "net received, kWh",
}
MOST_PAIRS_NAMED = 10


def story(result: Result) -> Story:
    summary, sites = result.summary, result.sites
    decimals = decimals_for([summary["total_cost"], summary["standalone_cost"] or 0.0])

    def cells(group: list[Values]) -> list[str]:
        columns = ([site[key] for site in group] for key in _COLUMNS)
        return ["none" if None in column else amount(sum(column), decimals) for column in columns]

    rows = [[name, *cells([site])] for name, site in sites.items()]
    table = Table(["site", *_COLUMNS.values()], rows, ["all", *cells(list(sites.values()))])
    sentences = [
        _answer(summary, decimals),
        f"The lines take in {amount(summary['sent_kwh'])} kWh and lose {amount(summary['lost_kwh'])} kWh of it.",
    ]
    if "gap" in summary:
        sentences.append(f"The fleet proved a gap to the optimum of at most {summary['gap']:.1e}.")
    if pairs := summary.get("pairs"):
        named = "; ".join(" with ".join(pair) for pair in pairs[:MOST_PAIRS_NAMED])
        sentences.append(f"Power flows only within pairs: {named}{'; ...' * (len(pairs) > MOST_PAIRS_NAMED)}.")
    if count := summary.get("perfect_forecasts"):
        sentences.append(
            f"At {count} of the sites a forecast is missing and the actual values stand in for it, so this is better "
            "than real use would be. Add load_forecast_kw and renewable_forecast_kw to their files."
        )
    return Story("Microgrids that share power", sentences, table)


def _answer(summary: Values, decimals: int) -> str:
    alone, together, online = summary["standalone_cost"], summary["total_cost"], "gap" not in summary
    cost = f"{'Deciding slot by slot, the' if online else 'The'} fleet's cost is {amount(together, decimals)}"
    if alone is None:
        return f"{cost}." if online and summary["missed"] else f"{cost}. Without lines, some load could not be served."
    return (
        f"{cost}, which is {amount(abs(alone - together), decimals)} {'more' if together > alone else 'less'} than "
        f"the {amount(alone, decimals)} that it would cost without lines{', even with hindsight' * online}."
    )


def charts(result: Result) -> list[Chart]:
    schedule, sites = result.schedule(), result.sites
    shown = [Chart("Grid price", "price per kWh", [Trace("buying", schedule["buy_price"])])]
    flows = [
        Trace(f"{number}: {' to '.join(line['between'])}", schedule[f"line{number}_kw"])
        for number, line in enumerate(result.summary["lines"], start=1)
        if line["sent_kwh"]
    ]
    if flows:
        shown.append(Chart("Line flows", "kW sent; negative is the other way", flows[:MOST_SITE_VIEWS]))
    return [*shown, *schedule_charts(result)] if sites else shown
