"""A fleet as processes on this machine, with throwaway keys. The launcher opens no party's private files."""

import logging
import os
import resource
import select
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gridpact_coordinator.process import RunOptions
from gridpact_deploy.supervision import Entry, parse_entry
from gridpact_model.fleet_file import FleetFile
from gridpact_model.out_folder import Start
from gridpact_runtime.errors import MEANINGS, ExitCode, GridpactError, PartyLostError, error_for, failure_code
from gridpact_runtime.keys import KeyFolder

log = logging.getLogger("gridpact")

RESTARTS = 20
# Time for the others to notice a failure and report it themselves.
GRACE_SECONDS = 1.0
# Under on_loss = "continue", the rest go on after a node ends with one of these.
_TOLERATED = (ExitCode.PARTY_LOST, ExitCode.UNREACHABLE, ExitCode.SOLVER_FAILED, ExitCode.INTERRUPTED)


def raise_descriptor_limit(sites: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    needed = 2 * sites + 64
    if soft != resource.RLIM_INFINITY and soft < needed:
        if hard != resource.RLIM_INFINITY and hard < needed:
            message = f"{sites} sites need {needed} open files, but the limit is {hard}. Raise it with ulimit -n."
            raise GridpactError(message, ExitCode.USAGE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))


def launch(fleet: FleetFile, out: Path, options: RunOptions, watch: Callable[[], None] = lambda: None) -> None:
    """Run the fleet to its end, calling `watch` now and then. No process outlives this call."""
    with tempfile.TemporaryDirectory(prefix="gridpact-") as scratch:
        launcher = _Launcher(fleet, out, options, Path(scratch))
        try:
            launcher.run(watch)
        finally:
            launcher.end_all()


class _Launcher:
    """Children are named by their site, and the coordinator by None."""

    def __init__(self, fleet: FleetFile, out: Path, options: RunOptions, scratch: Path) -> None:
        self._fleet, self._out, self._options, self._scratch = fleet, out, options, scratch
        self._children: dict[str | None, subprocess.Popen[bytes]] = {}
        self._restarts: Counter[str | None] = Counter()
        self._errors: dict[int, Entry] = {}
        self._shown: set[str] = set()
        self._address = ""
        self._lifeline, self._log = os.pipe(), os.pipe()
        self._unread = b""

    def run(self, watch: Callable[[], None]) -> None:
        keys, address_file = KeyFolder(self._scratch), self._scratch / "address"
        for party in (None, *self._fleet.sites):
            keys.generate(party, durable=False)
        resume = self._options.start is Start.RESUME
        self._start(None, resume)
        while self._children[None].poll() != 0:
            if not self._address and address_file.exists():
                self._address = address_file.read_text().strip()
                for site in self._fleet.sites:
                    self._start(site, resume)
            self._read_log(0.05 if self._address else 0.005)
            watch()
            for party, child in list(self._children.items()):
                if child.poll():
                    self._handle_exit(party, child)
        self._wait(list(self._children.values()), GRACE_SECONDS)

    def end_all(self) -> None:
        with _deferring_signals():
            for stop in (subprocess.Popen.terminate, subprocess.Popen.kill):
                running = [child for child in self._children.values() if child.poll() is None]
                for child in running:
                    stop(child)
                self._wait(running, 2.0, show=False)
            for descriptor in (*self._lifeline, *self._log):
                os.close(descriptor)

    def _start(self, party: str | None, resume: bool) -> None:
        if party is None:
            role = [
                "coordinator",
                f"--bind={self._address or '127.0.0.1:*'}",
                f"--address-file={self._scratch}/address",
            ]
            role += [f"--{name}={value}" for name in ("method", "privacy") if (value := getattr(self._options, name))]
        else:
            role = ["node", "--site", party, f"--connect={self._address}"]
        role += [f"--out={self._out}", f"--keys={self._scratch}", "--supervised", *["--resume"] * resume]
        # -P keeps a folder named gridpact in the working directory from shadowing the package.
        command = [sys.executable, "-P", "-m", "gridpact", *role, "--", str(self._fleet.path)]
        try:
            # In its own session, a child does not get the terminal's Ctrl-C. The launcher ends it in order.
            self._children[party] = subprocess.Popen(
                command, stdin=self._lifeline[0], stdout=self._log[1], stderr=self._log[1], start_new_session=True
            )
        except OSError as error:
            raise PartyLostError(f"{_title(party)} could not be started: {error.strerror}.") from None

    def _handle_exit(self, party: str | None, child: subprocess.Popen[bytes]) -> None:
        on_loss, killed = self._fleet.faults.on_loss, child.returncode < 0
        self._read_log(0)
        if on_loss != "stop" and (
            killed or child.returncode == ExitCode.INTERRUPTED or (party and child.returncode == ExitCode.UNREACHABLE)
        ):
            self._restarts[party] += 1
            if self._restarts[party] <= RESTARTS:
                log.warning("%s %s. Starting it again.", _title(party), _fate(child))
                self._start(party, resume=True)
                return
        quorum_remains = len(self._children) - 2 >= self._fleet.faults.quorum  # less the coordinator and this node
        if party and on_loss == "continue" and quorum_remains and (killed or child.returncode in _TOLERATED):
            error = self._errors.pop(child.pid, None)
            log.warning("%s %s. %s", _title(party), _fate(child), error.text if error else "")
            del self._children[party]
            return
        self._wait(list(self._children.values()), GRACE_SECONDS)
        if self._children[None].poll() != 0:
            raise self._root_cause(party, child)

    def _root_cause(self, first: str | None, first_child: subprocess.Popen[bytes]) -> GridpactError:
        """Of the errors that one failure sets off, the one that explains it."""
        ended = {first: first_child} | {party: child for party, child in self._children.items() if child.poll()}
        for party, child in ended.items():
            error = self._errors.get(child.pid)
            if error is None or error.code == ExitCode.INTERRUPTED:
                return PartyLostError(f"{_title(party)} {_fate(child)}. Continue the run with --resume.")
            if not error.secondhand:
                unnamed = party is not None and f"Site {party} " not in error.text and f"/{party}/" not in error.text
                return error_for(failure_code(error.code), f"Site {party}: {error.text}" if unnamed else error.text)
        error = self._errors[ended.get(None, first_child).pid]
        return error_for(failure_code(error.code), error.text)

    def _wait(self, children: list[subprocess.Popen[bytes]], seconds: float, show: bool = True) -> None:
        deadline = time.monotonic() + seconds
        while any(child.poll() is None for child in children) and time.monotonic() < deadline:
            self._read_log(0.01, show)
        self._read_log(0, show)

    def _read_log(self, timeout: float, show: bool = True) -> None:
        while select.select([self._log[0]], [], [], timeout)[0]:
            *lines, self._unread = (self._unread + os.read(self._log[0], 65536)).split(b"\n")
            timeout = 0
            for entry in map(parse_entry, lines):
                if entry.code:
                    self._errors[entry.pid] = entry
                elif show and entry.level >= logging.WARNING and entry.text not in self._shown:
                    self._shown.add(entry.text)  # every party reports the fleet file's notices
                    log.warning("%s", entry.text)


@contextmanager
def _deferring_signals() -> Iterator[None]:
    """A second Ctrl-C must not cut the clean-up short."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM, signal.SIGHUP})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _title(party: str | None) -> str:
    return "The coordinator" if party is None else f"Site {party}"


def _fate(child: subprocess.Popen[bytes]) -> str:
    if child.returncode > 0:
        return f"stopped because {MEANINGS[failure_code(child.returncode)]}"
    with suppress(ValueError):
        return f"was killed by {signal.Signals(-child.returncode).name}"
    return "was killed"
