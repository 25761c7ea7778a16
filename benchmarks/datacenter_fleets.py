"""The example fleet of `datacenter` under other contracts."""

import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import tomli_w

from gridpact.examples import write_example
from gridpact.studies.datacenter import Everything
from gridpact_model.fleet_file import FleetFile


def example_with(folder: Path, centers: int, seed: int, change: Callable[[dict[str, Any], Everything], None]) -> Path:
    """`change` edits the fleet file's [datacenter] table."""
    path = write_example("datacenter", folder, sites=centers, seed=seed)
    values = tomllib.loads(path.read_text())
    change(values["datacenter"], Everything.read(FleetFile(path)))
    path.write_text(tomli_w.dumps(values))
    return path
