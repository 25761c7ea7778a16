"""`balance` across real processes, and whether --verify can tell a wrong run."""

import shutil

import numpy as np
import pytest

from gridpact.result import Result
from gridpact.simulate import simulate_fleet
from gridpact.studies import verify_result
from gridpact_model.fleet_file import FleetFile
from gridpact_runtime.errors import ExitCode
from tests.balance.fleets import small_fleet
from tests.support import gridpact, summary_of


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("balance") / "fleet"
    gridpact("init", "balance", folder, "--units", 50, "--sites", 3, "--slots", 30)
    gridpact("run", folder, "--out", folder / "out")
    return folder


def test_a_masked_run_of_tables_verifies_and_equals_the_simulation(folder):
    result = Result(folder / "out")
    assert verify_result(FleetFile(folder), result).difference < 1e-7
    assert result.summary["total_cost"] == pytest.approx(simulate_fleet(folder).summary["total_cost"], rel=1e-7)
    assert result.summary["rounds_per_slot_max"] <= 8
    assert sum(site["generators"] for site in result.sites.values()) == 50


@pytest.mark.parametrize("quantity", ["stored_kwh", "delivered_kw"])
def test_verify_notices_one_wrong_generator_in_one_slot(folder, quantity, tmp_path):
    out = shutil.copytree(folder / "out", tmp_path / "out")
    values = np.load(path := out / "sites" / "mill" / "details" / f"{quantity}.npy")
    values[20, 3] += 0.5
    np.save(path, values)
    assert not verify_result(FleetFile(folder), Result(out)).agrees


def test_verify_notices_a_feasible_run_that_is_not_optimal(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "fleet")
    path = copy / "fleet.toml"
    path.write_text(path.read_text().replace("buy_price_max = 0.36", "buy_price_max = 0.4"))
    assert not verify_result(FleetFile(copy), Result(copy / "out")).agrees


def test_unserved_load_ends_the_run_with_the_code_for_infeasible(tmp_path):
    path = small_fleet(tmp_path, {"a": {}}, {"load_kw": [1, 9], "grid": {"import_limit_kw": 4}}, slots=2)
    assert "slot 1" in gridpact("run", path, "--out", tmp_path / "out", expect=ExitCode.INFEASIBLE).stderr
    assert summary_of(tmp_path / "out")["committed_steps"] == 1
