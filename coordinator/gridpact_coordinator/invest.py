"""The operator of `invest`: choose scenario days, then sizes and every day's prices together."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gridpact_coordinator.invest_sizing import Sizing
from gridpact_coordinator.tariff_search import exchange_trials, find_optimum
from gridpact_coordinator.tariff_supply import OperatorSupply, dispatch
from gridpact_model import invest as say
from gridpact_model.fleet_file import FleetFile
from gridpact_model.scenarios import Sampling, choose_scenarios, days_outcome, squared_distances, write_days
from gridpact_model.tariff import Publish
from gridpact_runtime.fleet import Fleet
from gridpact_runtime.roles import Lead, Outcome, Values

MAX_ROUNDS = 2_000
# These prices only forecast the households' bills. Nobody is charged them.
PRICE_TOLERANCE = 1e-2


def open_lead(fleet: FleetFile, method: str) -> Lead:
    sampling, yield_error = say.read_terms(fleet.section)
    prospect = say.read_prospect(fleet.operator(), sampling, yield_error)
    return Investor(prospect, sampling, yield_error, fleet.gap, fleet.max_rounds or MAX_ROUNDS)


@dataclass
class Investor(Lead):
    prospect: say.Prospect
    sampling: Sampling
    yield_error: float
    gap: float
    max_rounds: int

    def clear(self, fleet: Fleet, step: int, state: Values) -> Outcome:
        prospect, history_days, hours = self.prospect, self.sampling.history_days, self.sampling.day.hours
        lifetime = prospect.days * hours  # turns a cost per hour of a slot into that of all the days
        yields = [plant.yields for plant in prospect.plants]
        scenarios = choose_scenarios(squared_distances(yields, history_days, range(history_days)), self.sampling)
        days, weights = scenarios.weighing()
        habits = fleet.total(say.SurveyDays(days, weights))

        as_it_is = OperatorSupply(prospect.operator, habits.demand_kw, np.ones(1), hours).connect()
        unbuilt_cost = lifetime * as_it_is.serve(habits.demand_kw[None]).cost
        # Nobody would spend more than it costs to build nothing, and a needlessly large budget spoils the scaling.
        budget = min(prospect.budget, 2 * max(unbuilt_cost, 0.0))
        sizing = Sizing(prospect, budget, habits.demand_kw, days, weights, hours)
        flat = sizing.supply.serve(np.tile(habits.demand_kw, (len(days), 1)))
        trials = exchange_trials(fleet, sizing.supply, flat)
        optimum = find_optimum(fleet, sizing.supply, habits, flat, trials, self.gap, PRICE_TOLERANCE, self.max_rounds)

        portfolio = sizing.portfolio(optimum.service)
        runs = [
            dispatch(portfolio.operator_on(int(d)), kw, hours) for d, kw in zip(days, optimum.demand_kw, strict=True)
        ]
        rows = {name: np.array([run.rows[name] for run in runs]) for name in runs[0].rows}
        fleet.total(Publish(rows["price"]))

        daily_cost = float(weights @ [run.supply_cost + run.wear_cost for run in runs]) + hours * optimum.discomfort
        total_cost = portfolio.capital_cost + prospect.days * daily_cost
        gap = max(total_cost / lifetime - optimum.lower, 0.0) / optimum.cost_scale
        fleet.note(gap=gap)
        results = {
            "total_cost": total_cost,
            "capital_cost": portfolio.capital_cost,
            "operating_cost": prospect.days * daily_cost,
            **portfolio.sizes,
            **{f"{key.partition('_')[0]}_capital_cost": spent for key, spent in portfolio.spending.items()},
            "budget": prospect.budget if np.isfinite(prospect.budget) else None,
            "days": prospect.days,
            "yield_error": self.yield_error,
            "flat_price_cost": lifetime * (flat.cost + habits.cost),
            "flat_price_capital_cost": sizing.portfolio(flat).capital_cost,
            "unbuilt_cost": unbuilt_cost + lifetime * habits.cost,
            "lower_bound": lifetime * optimum.lower,
            "gap": gap,
            "gap_scale": lifetime * optimum.cost_scale,
            **scenarios.as_summary(),
        }
        return days_outcome(rows | {"preferred_kw": np.tile(habits.demand_kw, (len(days), 1))}, days, weights, results)

    def write_details(self, folder: Path, history: Iterable[Outcome]) -> None:
        write_days(folder, history)
