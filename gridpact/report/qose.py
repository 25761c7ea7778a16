"""What the microgrid paid, and what each site's residents were refused beside their contracts."""

from gridpact.report.story import Chart, Story, Table, Trace, amount, decimals_for
from gridpact.result import Result

_SHARES = {"contract_share": "contract", "outage_share": "refused", "outage_share_bound": "bound"}
MOST_SITE_VIEWS = 100


def story(result: Result) -> Story:
    summary, sites = result.summary, result.sites
    decimals = decimals_for(site["asked_kwh"] for site in sites.values())
    # MECP has no queues, so Theorem 3 says nothing about it.
    shares = list(_SHARES)[: 2 if summary["method"] == "mecp" else 3]
    header = ["site", "residents", "asked kWh", *(_SHARES[key] for key in shares), "over contract"]
    rows = [
        [
            name,
            f"{site['residents']:,}",
            amount(site["asked_kwh"], decimals),
            *(f"{site[key]:.2%}" for key in shares),
            f"{site['over_contract']:,}",
        ]
        for name, site in sites.items()
    ]
    cost = summary["total_cost"]
    sentences = [
        f"The microgrid {'pays' if cost >= 0 else 'earns'} {amount(abs(cost), decimals_for([cost]))}, and refuses "
        f"{summary['outage_share']:.2%} of the quality demand. Basic load is always served."
    ]
    if over := summary["over_contract"]:
        advice = "" if summary["strict"] else " Contracts hold only in the long run, unless strict = true under [qose]."
        sentences.append(
            f"Residents refused more than their contract's share: {over:,} of {summary['residents']:,}.{advice}"
        )
    else:
        sentences.append("No resident was refused more than its contract's share.")
    if scarce := summary["scarce_slots"]:
        sentences.append(
            f"In {scarce:,} of {summary['slots']:,} slots, requests were refused with the import limit reached or the "
            "price above buy_price_max. The bound does not cover such slots."
        )
    return Story("Quality of service in electricity", sentences, Table(header, rows))


def charts(result: Result) -> list[Chart]:
    whole, sites = result.schedule(), result.sites
    served_kw = whole["load_kw"] + whole["quality_kw"] - whole["denied_kw"]
    power = [
        Trace("grid", whole["buy_kw"] - whole["sell_kw"], "stack"),
        Trace("renewable", whole["renewable_kw"], "stack"),
        Trace("batteries", -whole["battery_kw"], "stack"),
        Trace("served", served_kw),
        Trace("asked for", served_kw + whole["denied_kw"]),
    ]
    prices = [Trace("buying", whole["buy_price"]), Trace("selling", whole["sell_price"])]
    schedules = {"all sites": whole} | {name: result.schedule(name) for name in list(sites)[:MOST_SITE_VIEWS]}
    refused = {}
    for name, schedule in schedules.items():
        asked_kw = schedule["quality_kw"].cumsum()
        refused[name] = [Trace("refused so far", schedule["denied_kw"].cumsum() / (asked_kw + (asked_kw == 0)), "line")]
        if name in sites:
            refused[name].append(Trace("contract", 0 * asked_kw + sites[name]["contract_share"], "line"))
    return [
        Chart("Supply and demand", "kW", power),
        Chart("Quality of service", "share of quality demand", refused),
        Chart("Prices", "price per kWh", prices),
    ]
