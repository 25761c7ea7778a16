"""Time series from users' data files."""

import csv
import io
from datetime import datetime

import numpy as np

from gridpact_model.section import Section, shown
from gridpact_model.text import read_text
from gridpact_runtime.arrays import Array
from gridpact_runtime.errors import InputError

FILE_BYTES = 256 * 2**20


def read_series(reference: Section, key: str) -> Array:
    """One value a slot from a `{ file, column }` reference. The name of `key` gives the unit wanted."""
    reference.allow(("file", "column"))
    path, column, horizon = reference.file("file"), reference.text("column"), reference.horizon
    if path not in reference.source.cache:
        try:
            reference.source.cache[path] = [row for row in csv.reader(io.StringIO(read_text(path, FILE_BYTES))) if row]
        except (InputError, csv.Error) as error:
            reference.fail("file", f"cannot be read: {error}")
    header, *rows = reference.source.cache[path] or [[]]
    if header.count(column) != 1:
        reference.fail("column", f"must name one column of {path}, which has {shown(header)}.")
    try:
        if "time" in header:
            by_time = {datetime.fromisoformat(row[header.index("time")]): row for row in rows}
            rows = [by_time[horizon.time(slot)] for slot in range(horizon.slots)]
        if len(rows) != horizon.slots:
            reference.fail("file", f"({path}) has {len(rows)} rows, but the fleet has {horizon.slots} slots.")
        return np.array([float(row[header.index(column)]) for row in rows])
    except KeyError as error:
        reference.fail("file", f"({path}) has no row for {error.args[0].isoformat()}.")
    except (ValueError, IndexError) as error:
        reference.fail("file", f"({path}) has a row that cannot be read: {error}.")


def read_history(reference: Section, key: str, slots: int) -> Array:
    """The first slots of a file, whatever their dates."""
    reference.allow(("file", "column"))
    path, column = reference.file("file"), reference.text("column")
    try:
        values = [float(row[column]) for row in csv.DictReader(io.StringIO(read_text(path, FILE_BYTES)))]
    except (InputError, csv.Error, KeyError, ValueError, TypeError) as error:
        reference.fail("file", f"({path}) cannot be read: {error}")
    if len(values) < slots:
        reference.fail("file", f"({path}) has {len(values)} rows, but the history needs {slots}.")
    return np.array(values[:slots])
