"""A site's renewable generators and their batteries, as arrays with one value a generator."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields

import numpy as np
from numpy.typing import NDArray

from gridpact_model.assets import Battery, read_battery
from gridpact_model.section import Section
from gridpact_model.topology import read_delivery
from gridpact_model.unit_table import UnitTable, read_unit_table
from gridpact_runtime.arrays import Array

NO_BATTERY = Battery(capacity_kwh=0.0, initial_kwh=0.0, charge_kw=0.0, discharge_kw=0.0)
_NEEDED = ("initial_kwh", "charge_kw", "discharge_kw")
_SUMS = ["total", "totals", "sum", "subtotal", "grand total"]


@dataclass(frozen=True)
class Batteries:
    """The fields of `Battery`. A generator without a battery has one of no size."""

    capacity_kwh: Array
    initial_kwh: Array
    charge_kw: Array
    discharge_kw: Array
    min_kwh: Array
    charge_efficiency: Array
    discharge_efficiency: Array
    wear_per_kwh: Array
    wear_per_kw2h: Array

    @classmethod
    def of(cls, count: int, **given: Array | float) -> "Batteries":
        """A value that all share takes no memory."""
        values = asdict(NO_BATTERY) | given
        return cls(**{key: np.broadcast_to(np.asarray(value, float), count) for key, value in values.items()})

    def terminal_kwh(self, before_kwh: Array, after_kwh: Array) -> Array:
        """The energy at the terminals that changes the level so. Negative: discharged."""
        change = after_kwh - before_kwh
        return np.where(change > 0, change / self.charge_efficiency, change * self.discharge_efficiency)


@dataclass(frozen=True)
class Generators:
    batteries: Batteries
    rated_kw: Array
    profile: NDArray[np.intp]  # each generator's column of `yields`
    yields: Array  # kW per rated kW: a row a slot, a column a profile
    own_delivery: Array  # a generator's, up to the site's connection
    site_delivery: Array  # a slot's, from there on
    table: UnitTable | None = None  # None for a site that is a single generator

    def __len__(self) -> int:
        return len(self.rated_kw)

    def renewable_kw(self, slot: int) -> Array:
        power_kw: Array = self.rated_kw * self.yields[slot].take(self.profile)
        return power_kw

    def delivery(self, slot: int) -> Array:
        shares: Array = self.own_delivery * self.site_delivery[slot]
        return shares


def read_generators(site: Section) -> Generators:
    for key in ("load_kw", "flexible", "grid"):
        if key in site:
            site.notice(key, "plays no part in balance, where the operator has the loads and the grid connection.")
    if "generators" not in site:
        batteries = Batteries.of(1, **asdict(read_battery(site) or NO_BATTERY))
        yields = site.series("renewable_kw", 0.0, minimum=0)[:, None]
        return Generators(batteries, np.ones(1), np.zeros(1, np.intp), yields, np.ones(1), read_delivery(site))
    for key in ("renewable_kw", "battery"):
        if key in site:
            site.fail(key, "cannot stand beside [generators]. Make that generator a row of the table.")
    section = site.table("generators")
    section.allow(("file", "profiles"))
    columns = ("rated_kw", "delivery", *(entry.name for entry in fields(Battery)))
    table = read_unit_table(section.file("file"), "rated_kw", columns, ("name", "profile"))
    if "name" in table.texts:
        is_sum = np.isin(np.strings.lower(table.texts["name"][-5:]), _SUMS)
        holds = np.concatenate([np.ones(len(table.rows) - len(is_sum), bool), ~is_sum])
        table.require("name", holds, "a row of sums is not a generator. Remove the row, or rename it")
    for name, values in table.numbers.items():
        table.require(name, ~(values < 0), "must be at least 0")
        section.remember(f"file.{name}", values)
    table.require("rated_kw", table.numbers["rated_kw"] >= 0, "every generator needs one")
    profile, yields = _read_profiles(section, table)
    delivery = _share(table, "delivery")
    return Generators(
        _read_batteries(table), table.numbers["rated_kw"], profile, yields, delivery, read_delivery(site), table
    )


def _column(table: UnitTable, name: str, default: float) -> Array:
    if name not in table.numbers:
        return np.broadcast_to(default, len(table.rows))
    values = table.numbers[name]
    return np.where(np.isnan(values), default, values) if np.isnan(values).any() else values


def _share(table: UnitTable, name: str) -> Array:
    shares = _column(table, name, 1.0)
    table.require(name, shares <= 1, "must be at most 1. Write 95% as 0.95")
    return shares


def _read_batteries(table: UnitTable) -> Batteries:
    values = {key: _column(table, key, default) for key, default in asdict(NO_BATTERY).items()}
    capacity_kwh, stated = values["capacity_kwh"], ~np.isnan(_column(table, "capacity_kwh", np.nan))
    for key in _NEEDED:
        table.require(key, (capacity_kwh == 0) | (_column(table, key, np.nan) >= 0), "a battery needs it")
        table.require("capacity_kwh", stated | (values[key] == 0), f"the row gives {key}, so it has a battery")
    for key in ("charge_efficiency", "discharge_efficiency"):
        table.require(key, _share(table, key) >= 0.001, "must be at least 0.001. Leave it empty for no battery")
    table.require("min_kwh", values["min_kwh"] <= capacity_kwh, "must be at most capacity_kwh")
    within = (values["min_kwh"] <= values["initial_kwh"]) & (values["initial_kwh"] <= capacity_kwh)
    table.require("initial_kwh", within, "must be between min_kwh and capacity_kwh")
    return Batteries(**values)


def _read_profiles(generators: Section, table: UnitTable) -> tuple[NDArray[np.intp], Array]:
    """Profiles are series under their own names, or the columns of one file."""
    generators.raw("profiles", 'a table of series in kW per rated kW, such as { solar = { file = "...", ... } }')
    section = generators.table("profiles")
    in_one_file = isinstance(section.values.get("file"), str)
    names: Sequence[str]
    if "profile" in table.texts:
        cells = table.texts["profile"]
        table.require("profile", cells != "", "every generator needs one")
        if not in_one_file:
            known = np.isin(cells, np.array(list(section.values), cells.dtype))
            table.require("profile", known, f"[generators.profiles] in {section.source.path} has no such key")
        places: dict[str, int] = {}
        profile = np.fromiter((places.setdefault(cell, len(places)) for cell in cells), np.intp, len(cells))
        names = list(places)
    elif in_one_file or len(section.values) != 1:
        generators.fail("profiles", f"must hold exactly one series, unless {table.path} has a profile column.")
    else:
        names, profile = list(section.values), np.zeros(len(table.rows), np.intp)
    generators.remember("file.profile", profile)
    generators.remember("profiles", names)
    if in_one_file:
        references = {name: section.values | {"column": name} for name in names}
        section = Section(references, section.source, section.prefix)
    return profile, np.column_stack([section.series(name, minimum=0) for name in names])
