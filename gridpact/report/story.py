"""What a report says, apart from how it is drawn."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from gridpact_runtime.arrays import Array


@dataclass(frozen=True)
class Trace:
    name: str
    values: Array | Sequence[float]
    kind: Literal["line", "steps", "bar", "stack"] = "steps"


@dataclass(frozen=True)
class Chart:
    title: str
    y_label: str
    traces: Sequence[Trace] | Mapping[str, Sequence[Trace]]  # a mapping lets the reader choose a view
    x: Array | Sequence[str] | None = None  # None means the run's slots
    x_label: str = ""
    logarithmic: bool = False


@dataclass(frozen=True)
class Table:
    """The first column is text, and the rest are figures."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    total: Sequence[str] | None = None


@dataclass(frozen=True)
class Story:
    title: str
    sentences: Sequence[str]  # the answer in plain words
    table: Table


def decimals_for(amounts: Iterable[float]) -> int:
    """Two decimals, or more where the largest amount would otherwise show fewer than four digits."""
    largest = max(map(abs, amounts), default=0.0)
    return min(max(2, 3 - math.floor(math.log10(largest))), 10) if largest else 2


def amount(value: float, decimals: int = 2) -> str:
    return f"{round(value, decimals) + 0.0:,.{decimals}f}"
