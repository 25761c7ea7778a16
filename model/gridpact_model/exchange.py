"""The messages of exchange ADMM, which finds a price for every slot at once."""

from dataclasses import dataclass

from gridpact_runtime.arrays import Array
from gridpact_runtime.messages import Request, Total, says

# Iterates that Anderson acceleration may combine.
MEMORY = 10


@dataclass(frozen=True)
class Bid(Total):
    demand_kw: Array = says("power wanted in each slot at the trial prices")
    cost: float = says("the cost, to the site's own equipment, of that plan")
    regret: float = says("a bound on what the site could still save at the trial prices")
    products: Array = says("inner products of the site's latest change of plan with its earlier ones")
    next_slope: Array = says("how far the site will follow the price of each slot, after the next rescaling")


@dataclass(frozen=True)
class Step(Request[Bid]):
    prices: Array = says("trial prices")
    mix: Array = says("how to blend the site's own earlier iterates")
    last_prices: Array = says("the prices that would have cleared the previous round")
    rescale: bool = says("whether to take up the slopes announced in the previous round")
    announce: bool = says("whether to announce new slopes in this round")
    number: int = says("the iteration's number")
    best: int = says("the iteration with the cheapest feasible plan so far")
