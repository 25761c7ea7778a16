"""A story and its charts as one HTML file that loads nothing from the network."""

import json
from collections.abc import Mapping, Sequence
from datetime import datetime
from html import escape
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np

from gridpact.report.story import Chart, Story, Table
from gridpact_model.horizon import Horizon
from gridpact_runtime.roles import Values

# Longer series are averaged in blocks.
MOST_POINTS = 2000


def as_page(story: Story, charts: Sequence[Chart], summary: Values) -> str:
    horizon = Horizon(datetime.fromisoformat(summary["start"]), summary["step_minutes"], summary["slots"])
    data = json.dumps([_chart(chart, horizon) for chart in charts], allow_nan=False)
    return Template(files(__package__).joinpath("page.html").read_text(encoding="utf-8")).substitute(
        title=escape(story.title),
        sentences="\n".join(f"<p>{escape(sentence)}</p>" for sentence in story.sentences),
        table=_table(story.table),
        charts=data.replace("<", "\\u003c"),
        plotly=files("plotly").joinpath("package_data/plotly.min.js").read_text(encoding="utf-8"),
    )


def _table(table: Table) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "\n".join(row(cells, "td") for cells in table.rows)
    foot = f"<tfoot>{row(table.total, 'th')}</tfoot>" if table.total else ""
    return f"<table><thead>{row(table.header, 'th')}</thead><tbody>{body}</tbody>{foot}</table>"


def _chart(chart: Chart, horizon: Horizon) -> dict[str, Any]:
    points = horizon.slots if chart.x is None else len(chart.x)
    named = isinstance(chart.x, Sequence)
    starts = np.arange(0, points, 1 if named else max(1, -(-points // MOST_POINTS)))
    lengths = np.diff(starts, append=points)
    x: list[Any]
    if chart.x is None:
        # Bars and steps are centred on their x, so it is the middle of the slot.
        x = [horizon.time(slot).replace(tzinfo=None).isoformat() for slot in (starts + lengths / 2).tolist()]
    else:
        x = np.asarray(chart.x)[starts].tolist()

    def means(values: Any) -> list[float | None]:
        blocks = np.add.reduceat(np.asarray(values, float), starts) / lengths if points else np.empty(0)
        return [float(f"{value:.6g}") if np.isfinite(value) else None for value in blocks]

    views = chart.traces if isinstance(chart.traces, Mapping) else {"": chart.traces}
    averaged = f", means of {lengths[0]} points" if len(starts) < points else ""
    return {
        "title": chart.title,
        "x": x,
        "xType": "date" if chart.x is None else "category" if named else "linear",
        "xLabel": (f"time ({horizon.start.tzname()})" if chart.x is None else chart.x_label) + averaged,
        "yLabel": chart.y_label,
        "logarithmic": chart.logarithmic,
        "views": [
            {"name": name, "traces": [{"name": t.name, "kind": t.kind, "y": means(t.values)} for t in traces]}
            for name, traces in views.items()
        ],
    }
