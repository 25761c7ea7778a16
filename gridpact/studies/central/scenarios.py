"""Scenario days from all the yields at once."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from gridpact_runtime.arrays import Array


def select_days(yields: Sequence[Array], history_days: int, count: int) -> tuple[list[int], list[float]]:
    history = np.hstack([np.zeros((history_days, 1)), *yields])
    distance = cdist(history, history)
    kept: list[int] = []
    for _ in range(count):
        nearest = distance[kept].min(axis=0, initial=np.inf)
        sums = {day: np.minimum(nearest, distance[day]).sum() for day in range(history_days) if day not in kept}
        kept = sorted([*kept, _earliest_least(sums)])
    owners = [_earliest_least({day: distance[day, other] for day in kept}) for other in range(history_days)]
    return kept, [owners.count(day) / history_days for day in kept]


def _earliest_least(values: dict[int, float]) -> int:
    least = min(values.values())
    return min(day for day, value in values.items() if value - least <= 1e-12 * least)
