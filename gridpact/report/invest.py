"""What to build, what it costs and saves, what households pay, and a typical day."""

from gridpact.report.days import HOURS_LABEL, basis, day_views, hours_of_day
from gridpact.report.story import Chart, Story, Trace, amount, decimals_for
from gridpact.report.tariff import day_charts, household_table
from gridpact.result import Result

_ASSETS = {"solar": ("solar_kw", "kW"), "wind": ("wind_kw", "kW"), "storage": ("storage_kwh", "kWh")}


def story(result: Result) -> Story:
    summary = result.summary
    decimals = decimals_for([summary["unbuilt_cost"]]) if summary["unbuilt_cost"] < 1e4 else 0

    def money(key: str) -> str:
        return amount(summary[key], decimals)

    built = [
        f"{amount(summary[key], decimals_for([summary[key]]))} {unit} of {name} for {money(f'{name}_capital_cost')}"
        for name, (key, unit) in _ASSETS.items()
        if summary[key]
    ]
    if built:
        budget = "" if summary["budget"] is None else f", of a budget of {money('budget')}"
        advice = f"Build {'; '.join(built)}. That is {money('capital_cost')} in all{budget}."
    else:
        advice = f"Build nothing: {'the budget is zero' if summary['budget'] == 0 else 'nothing pays for itself'}."
    sentences = [
        advice,
        f"With {summary['days']:,g} days of operation the whole cost is {money('total_cost')}. Building nothing and "
        f"keeping a flat price would cost {money('unbuilt_cost')}.",
        f"If households did not respond to prices, the best plan would invest {money('flat_price_capital_cost')} and "
        f"cost {money('flat_price_cost')}. The table shows what responding is worth to each on an average day.",
        basis(summary),
    ]
    if summary["yield_error"]:
        sentences.append(f"All of this allows for yields {100 * summary['yield_error']:.3g}% below the history's.")
    return Story("What the microgrid should build", sentences, household_table(result))


def charts(result: Result) -> list[Chart]:
    summary = result.summary
    plans = ["build nothing, flat price", "best plan at a flat price", "this plan"]
    capital = [0.0, summary["flat_price_capital_cost"], summary["capital_cost"]]
    totals = [summary["unbuilt_cost"], summary["flat_price_cost"], summary["total_cost"]]
    operation = [total - spent for total, spent in zip(totals, capital, strict=True)]
    spending = [summary[f"{name}_capital_cost"] for name in _ASSETS]
    return [
        Chart(
            "Whole cost", "money", [Trace("capital", capital, "stack"), Trace("operation", operation, "stack")], plans
        ),
        Chart("Where the capital goes", "money", [Trace("capital", spending, "bar")], list(_ASSETS)),
        *day_charts(result, day_views(result), hours_of_day(summary), HOURS_LABEL),
    ]
