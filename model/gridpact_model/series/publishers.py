"""What well-known publishers leave unsaid in their files. A convention yields to the file and to the user's keys."""

import re
from dataclasses import dataclass, field

from gridpact_model.series.cells import folded
from gridpact_model.series.table import Table


@dataclass(frozen=True)
class Convention:
    publisher: str = ""
    sign: str = ""  # a pattern for the text above the data and the column names, in lower case and joined by "|"
    zone: str = ""
    date_order: str = ""
    stamp: str = ""
    decimal: str = ""
    typical: bool | None = None
    samples: bool = False  # whether a time is a moment inside its interval, such as 00:30 for the first hour
    column: str = ""
    units: dict[str, str] = field(default_factory=dict)  # by a pattern for the column's name; the first match wins
    remark: str = ""


_EASTERN, _CENTRAL, _BERLIN = "America/New_York", "America/Chicago", "Europe/Berlin"
CONVENTIONS = (
    Convention("EPW", r"^location\|.*data periods", stamp="end", typical=True, column="ghi"),
    Convention("TMY3", r"date \(mm/dd/yyyy\)\|time \(hh:mm\)\|etr", stamp="end", typical=True),
    Convention("NSRDB", r"^source\|location id\|", stamp="start", samples=True),
    Convention("PVWatts", r"pvwatts", stamp="start"),
    Convention("PVGIS", r"^latitude \(decimal degrees\)", "UTC", stamp="start", samples=True,
               units={"^p$": "W", "^g": "W/m2"}),
    Convention(
        "Open-Meteo",
        r"utc_offset_seconds",
        stamp="start",
        remark='its radiation is the mean of the hour before the time shown, so set stamp = "end" for that',
    ),
    Convention("ENTSO-E", r"mtu \(cet|time \(cet.*\[mw] - ", _BERLIN, "dmy", decimal="."),
    Convention("ENTSO-E", r"(?:^|\|)mtu(?: \(|\|)", date_order="dmy", decimal="."),
    Convention("SMARD", r"(?:^|\|)datum(?: von\|datum bis|\|anfang\|ende)\|.*\[(?:€/)?mwh]", _BERLIN, decimal=","),
    Convention("SMARD", r"(?:^|\|)start date\|end date\|.*(?:original|calculated) resolutions", _BERLIN, decimal="."),
    Convention("Nord Pool", r"delivery start \(cet\)\|delivery end", _BERLIN, "dmy", units={"price": "per MWh"}),
    Convention("KNMI", r"stn\|yyyymmdd\|hh?\|", "UTC", units={"^q$": "J/cm2"}),
    Convention("DWD", r"stations_id\|mess_datum\|", "UTC"),
    Convention("AEMO NEM12", r"^nem12\|", "UTC+10", column="value"),
    Convention("Energinet", r"hourutc\|hourdk|timeutc\|timedk", units={"price.*(?:eur|dkk)": "per MWh"}),
    Convention("Fluvius", r"van \(?datum\)?\|van \(?tijdstip|from \(date\)\|from \(time\)", "Europe/Brussels", "dmy"),
    Convention("Enedis", r"identifiant prm\|.*horodate\|valeur", stamp="end"),
    Convention("ESB Networks", r"mprn\|.*read date and end time", "Europe/Dublin", "dmy"),
    Convention("Elexon or NESO", r"settlement[ _]?date\|settlement[ _]?period", "Europe/London", "dmy",
               units={"price": "GBP/MWh", "^(?:nd|tsd)$|demand|generation|flow": "MW"}),
    Convention("AEMO", r"settlementdate\|.*(?:rrp|totaldemand)", "UTC+10", "dmy", "end",
               units={"rrp": "AUD/MWh", "demand|generation": "MW"}),
    Convention("CAISO", r"opr_dt\|.*(?:lmp_type|xml_data_item.*lmp)", "America/Los_Angeles",
               units={"^(?:mw|prc|value)$": "USD/MWh"}),
    Convention("ERCOT", r"oper ?day\|hour ?ending|hour[ _]?end(?:ing)?\|coast\|east", _CENTRAL, "mdy",
               units={"": "MW"}),
    Convention("ERCOT", r"delivery ?date\|(?:hour ?ending|delivery ?hour)\|.*settlement ?point", _CENTRAL, "mdy", "end",
               units={"price": "USD/MWh"}),
    Convention("ISO New England", r"^c\|.*\|h\|date\|hour ending", _EASTERN, "mdy", units={"price": "USD/MWh"}),
    Convention("NYISO", r"time stamp\|(?:time zone\|)?name\|ptid", _EASTERN, "mdy", units={"load": "MW"}),
    Convention("PJM", r"datetime_beginning_utc", date_order="mdy", units={"lmp|price": "USD/MWh"}),
    Convention("EIA", r"utc time at end of hour", date_order="mdy"),
    Convention("IESO", r"date\|hour\|(?:market demand|hoep)", "UTC-5", units={"demand": "MW", "hoep": "CAD/MWh"}),
    Convention("Green Button", r"type\|date\|start time\|end time", date_order="mdy"),
    Convention("Home Assistant", r"entity_id\|state\|last_changed", stamp="start", column="state"),
)  # fmt: skip


def convention_of(table: Table) -> Convention:
    above = [cell for row in table.preamble for cell in row[:60] if cell]
    text = "|".join(folded(cell[:200]) for cell in (*above, *table.names))[:20_000]
    return next((known for known in CONVENTIONS if re.search(known.sign, text)), Convention())
