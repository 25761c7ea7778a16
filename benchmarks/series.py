"""How fast data files are read, against pandas reading the clean file and parsing its times.

Run with `python -m benchmarks.series`. Each figure is the least processor time of several interleaved runs.
"""

import multiprocessing
import os
import tempfile
import time
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from gridpact_model.horizon import Horizon
from gridpact_model.section import Section, Source
from gridpact_model.series.grid import FILE_BYTES
from gridpact_runtime.errors import InputError

YEAR = 525_600
START = datetime(2023, 1, 1, tzinfo=UTC)
REPEATS = 3


def write_forms(folder: Path, rows: int, only_clean: bool = False) -> dict[str, Path]:
    """The same minutes and values as a clean file and as downloads."""
    minutes = np.datetime64(START.replace(tzinfo=None), "s") + np.arange(rows + 1) * 60
    values = [f"{value:.3f}" for value in np.random.default_rng(0).uniform(100, 2000, rows).tolist()]
    texts = {"clean, UTC": ("time,load_kw", map("{}Z,{}".format, minutes.astype(str).tolist(), values))}
    if not only_clean:
        local = pd.DatetimeIndex(minutes, tz=UTC).tz_convert("Europe/Berlin").tz_localize(None).to_numpy("M8[s]")
        wall, hours = local.astype(str).tolist(), (local - minutes).astype("m8[h]").astype(int).tolist()
        dotted = [f"{t[8:10]}.{t[5:7]}.{t[:4]} {t[11:16]}" for t in wall]
        apart = (stamp.replace("T", ",") for stamp in wall)
        commas = (f"{float(value):_.3f}".replace(".", ",").replace("_", ".") for value in values)
        texts |= {
            "ISO with offsets": ("time,load_kw", map("{}+0{}:00,{}".format, wall, hours, values)),
            "local, 1.234,5": ("Lastgang\n\nZeit (MEZ/MESZ);Last [kW]", map("{};{}".format, dotted, commas)),
            "date and clock": ("Date,Time (CET/CEST),kW", map("{},{}".format, apart, values)),
            "quoted intervals": ("MTU (CET/CEST),kW", map('"{} - {}","{}"'.format, dotted, dotted[1:], values)),
        }
    paths = {name: folder / f"{rows}-{number}.csv" for number, name in enumerate(texts)}
    for name, (header, lines) in texts.items():
        paths[name].write_text("\n".join([header, *lines, ""]), encoding="utf-8")
    return paths


def with_pandas(path: Path) -> None:
    pd.to_datetime(pd.read_csv(path)["time"], format="ISO8601", utc=True)


def with_gridpact(path: Path, rows: int) -> np.ndarray:
    """From the file to quarter-hour means."""
    source = Source(path.with_name("site.toml"), Horizon(START, 15, rows // 15))
    return Section({"load_kw": {"file": path.name}}, source).series("load_kw")


def refuse(path: Path) -> None:
    try:
        with_gridpact(path, YEAR)
    except InputError:
        return
    raise AssertionError("a file past the limit was read")


def fastest(jobs: dict[str, Callable[[], object]]) -> dict[str, float]:
    seconds = dict.fromkeys(jobs, np.inf)
    for _ in range(REPEATS):
        for name, job in jobs.items():
            started = time.process_time()
            job()
            seconds[name] = min(seconds[name], time.process_time() - started)
    return seconds


def seconds_to_read(path: Path, rows: int) -> float:
    started = time.process_time()
    with_gridpact(path, rows)
    return time.process_time() - started


def in_a_new_process(path: Path, rows: int) -> float:
    """As a node reads a file: once, into memory that is new to it. Repeats in one process favour the small file."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(seconds_to_read, (path, rows))


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        year = write_forms(folder, YEAR)
        clean = year["clean, UTC"]
        for path in year.values():
            np.testing.assert_array_equal(with_gridpact(path, YEAR), with_gridpact(clean, YEAR))
        jobs = {form: partial(with_gridpact, path, YEAR) for form, path in year.items()}
        seconds = fastest({"pandas, clean, UTC": partial(with_pandas, clean), **jobs})
        print(f"A year of minutes, load average {os.getloadavg()[0]:.1f}")
        for form, taken in seconds.items():
            print(f"  {form:<20} {taken:6.2f} s  {taken / seconds['pandas, clean, UTC']:5.2f} x pandas")
        decade = write_forms(folder, 10 * YEAR, only_clean=True)["clean, UTC"]
        pairs = [(in_a_new_process(clean, YEAR), in_a_new_process(decade, 10 * YEAR)) for _ in range(REPEATS)]
        one, ten = np.min(pairs, axis=0)
        print(f"In a new process: {one:.2f} s; ten times the rows: {ten:.2f} s, {ten / one:.1f} x the time")
        os.truncate(decade, FILE_BYTES + 1)
        print(f"A file past the limit: refused in {fastest({'': partial(refuse, decade)})[''] * 1000:.2f} ms")


if __name__ == "__main__":
    main()
