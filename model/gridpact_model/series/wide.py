"""Tables with a row for each day and a column for each interval, turned into one row for each interval."""

import re
from dataclasses import replace

import numpy as np

from gridpact_model.series.cells import Kind, kind_of
from gridpact_model.series.table import Column, Table

_NUMBERED = re.compile(
    r"(?:(h|he|hb|hr|hour|hora|stunde|p|sp|period|interval|[km]?wh?)[ _]?)?(\d{1,3})([a-c*x]?)", re.I
)
_INTERVALS_A_DAY = 23


def unfold_days(table: Table) -> Table:
    """The table itself, unless it is such a table."""
    if len(table.columns) <= _INTERVALS_A_DAY:
        return table
    labels = {i: name for i, name in enumerate(table.names) if kind_of(name) is Kind.CLOCK}
    time, value = "time", "value"
    if len(labels) < _INTERVALS_A_DAY:
        matches = {i: match for i, name in enumerate(table.names) if (match := _NUMBERED.fullmatch(name))}
        labels = {i: match[2] for i, match in matches.items()}
        if len(labels) < _INTERVALS_A_DAY or int(min(labels.values(), key=int)) > 1:
            return table
        prefix = next(iter(matches.values()))[1] or ""
        time = prefix if prefix.lower() in ("he", "hb") else "period"
        value = f"value ({prefix})" if "w" in prefix.lower() else value
    kept = [index for index in range(len(table.columns)) if index not in labels]
    dates = [index for index in kept if table.kinds[index] is Kind.DATE]
    if not dates or any(
        re.search(r"(?:0[1-9]|1\d|2\d):\d\d", cell[8:13] + cell[13:16]) for cell in table.sample(dates[0])
    ):
        return table
    days = table.cells[table.picked]
    cells = np.column_stack(
        [
            np.repeat(days[:, kept], len(labels), axis=0),
            np.tile(np.array(list(labels.values()), dtype=object), len(days)),
            days[:, list(labels)].ravel(),
        ]
    )
    first = table.columns[min(labels)]
    long = replace(
        table,
        columns=(*(table.columns[index] for index in kept), Column(time), replace(first, name=value)),
        cells=cells,
        picked=np.arange(len(cells)),
        numbers=np.repeat(table.numbers, len(labels)),
        blocks=np.repeat(table.blocks, len(labels)),
        halved={},
        notes=(*table.notes, f'each row is a day; its {len(labels)} intervals are read as the column "{value}"'),
    )
    # The columns for the extra hour of the longest day are empty on all the others.
    spare = len(labels) not in (24, 48, 96, 144, 288)
    rarely_used = (days[:, list(labels)] == "").mean(axis=0) > 0.5 if spare else np.zeros(len(labels), dtype=bool)
    return long.take(~(np.tile(rarely_used, len(days)) & (cells[:, -1] == "")))
