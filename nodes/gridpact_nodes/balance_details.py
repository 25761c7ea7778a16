"""Each generator's schedule, rebuilt a slot at a time from the stored energy in the journal."""

import csv
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from gridpact_model.generators import Generators
from gridpact_model.horizon import Horizon
from gridpact_model.outputs import DETAILS
from gridpact_runtime.arrays import Array
from gridpact_runtime.files import replacing
from gridpact_runtime.roles import Outcome

QUANTITIES = ("stored_kwh", "battery_kw", "delivered_kw")
# Text takes some hundred times as long to write as an array, so only a small site also gets a CSV.
MOST_CSV_ROWS = 20_000


def write_generator_details(folder: Path, generators: Generators, horizon: Horizon, history: Iterable[Outcome]) -> None:
    """A .npy file for each quantity, with a row a slot and a column a generator."""
    header = {"descr": "<f8", "fortran_order": False, "shape": (horizon.slots, len(generators))}
    with ExitStack() as stack:
        files = [stack.enter_context(replacing(folder / DETAILS / f"{name}.npy", binary=True)) for name in QUANTITIES]
        for file in files:
            np.lib.format.write_array_header_1_0(file, header)
        for quantities in _slots(generators, horizon, history):
            for file, values in zip(files, quantities, strict=True):
                file.write(np.ascontiguousarray(values, "<f8").data)
    if horizon.slots * len(generators) <= MOST_CSV_ROWS:
        with replacing(folder / DETAILS / "generators.csv") as file:
            writer, names = csv.writer(file), _names(generators)
            writer.writerow(["time", "generator", *QUANTITIES])
            for slot, quantities in enumerate(_slots(generators, horizon, history)):
                time, rows = horizon.time(slot).isoformat(), (np.column_stack(quantities) + 0.0).tolist()
                writer.writerows([time, name, *row] for name, row in zip(names, rows, strict=True))


def _slots(generators: Generators, horizon: Horizon, history: Iterable[Outcome]) -> Iterator[tuple[Array, ...]]:
    before = generators.batteries.initial_kwh
    for slot, outcome in enumerate(history):
        after = outcome.state["stored_kwh"]
        battery_kw = generators.batteries.terminal_kwh(before, after) / horizon.hours
        spare_kw = np.maximum(generators.renewable_kw(slot) - np.maximum(battery_kw, 0), 0)
        sent_kw = (1 - outcome.results["curtailed_share"]) * spare_kw - np.minimum(battery_kw, 0)
        yield after, battery_kw, generators.delivery(slot) * sent_kw
        before = after


def _names(generators: Generators) -> list[str]:
    """From the table, or else counted from zero. An apostrophe keeps a spreadsheet from running one as a formula."""
    assert generators.table is not None
    given = generators.table.texts.get("name", [""] * len(generators))
    return ["'" * name.startswith(("=", "+", "-", "@")) + name or str(place) for place, name in enumerate(given)]
