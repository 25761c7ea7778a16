"""The manual's examples run, and its links and tables match the product."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from gridpact.cli import COMMANDS
from gridpact.simulate import simulate_fleet
from gridpact_runtime.errors import ExitCode
from tests.support import ROOT, free_address, summary_of

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), flags=re.DOTALL)


def test_every_command_and_exit_code_is_documented():
    page = (ROOT / "docs" / "commands.md").read_text()
    assert re.findall(r"\| (\d+) \| `(\w+)`", page) == [(str(code.value), code.name) for code in ExitCode]
    assert all(f"| `{command} " in page for command in COMMANDS)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        headings = re.findall(r"^#+ (.*)", path.read_text(), flags=re.MULTILINE) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_the_example_files(tmp_path):
    fleet, site = blocks("docs/files.md", "toml")
    for name, text in {
        "fleet.toml": fleet,
        "sites/mill/site.toml": site,
        "sites/school/site.toml": "load_kw = 9",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert simulate_fleet(tmp_path).summary["gap"] <= 1e-5


def test_parties_in_separate_terminals(tmp_path):
    (script,) = blocks("docs/commands.md", "sh")
    address = free_address()  # the default port may be taken
    script = script.replace("out &", f"out --connect {address} &").replace("out\n", f"out --bind {address}\nwait\n")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(["bash", "-ec", script], cwd=tmp_path, env=os.environ | {"PATH": path}, check=True, timeout=300)
    assert summary_of(tmp_path / "out")["status"] == "ok"
