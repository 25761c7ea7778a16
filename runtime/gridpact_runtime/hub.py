"""Who is connected to the coordinator, and exchanges with them under a deadline."""

import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from gridpact_runtime import limits
from gridpact_runtime.errors import MEANINGS, ExitCode, GridpactError, KeyRefusedError, ProtocolError, failure_code
from gridpact_runtime.policy import FaultPolicy
from gridpact_runtime.pulse import Pulse
from gridpact_runtime.router import TICK_SECONDS, Received, Router
from gridpact_runtime.wire import Envelope, Kind, VersionError, pack, unpack

log = logging.getLogger("gridpact")
ReplyT = TypeVar("ReplyT")


class Lost(Exception):
    """A party that the step needs is gone. The fault policy decides what follows."""

    def __init__(self, site: str, cause: str, code: ExitCode = ExitCode.PARTY_LOST) -> None:
        super().__init__(f"Site {site} {cause}.")
        self.site = site
        self.code = code


@dataclass(eq=False)
class Seat:
    """One node's connection, from its hello on."""

    site: str
    route: bytes
    key: bytes
    hello: Envelope
    heard: float = field(default_factory=time.monotonic)
    working: float = 0.0  # when it was last known to be working on a request
    welcomed: bool = False
    rival: "Seat | None" = None  # a second process with the same key, waiting to see if this one is alive


class Hub:
    def __init__(self, router: Router, run: str, policy: FaultPolicy, vet: Callable[[str, Envelope], None]) -> None:
        self.router = router
        self.run = run
        self.policy = policy
        self.seats: dict[str, Seat] = {}
        self.members: dict[str, Seat] = {}  # the seats in the current step; the others wait for the next
        self.bytes_sent = self.bytes_received = 0
        self._vet = vet
        self._losses: list[Lost] = []
        self._round = 0
        self._allowance: dict[bytes, tuple[float, float]] = {}
        self._warnings = 0
        self._ticked = self._beaten = time.monotonic()
        self._beat = pack(Kind.BEAT, run, busy=False)
        self._pulse = Pulse(policy.heartbeat_seconds, self._beat_all)

    def exchange(
        self, kind: Kind, bodies: Mapping[str, dict[str, Any]], read: Callable[[str, dict[str, Any]], ReplyT]
    ) -> dict[str, ReplyT]:
        """Send each named member its message, and return what `read` makes of each reply.

        A reply that `read` refuses counts as never sent. Equal bodies should be one object, packed once.
        """
        with self._pulse.lock:
            self.raise_loss()
            self._round += 1
            started = time.monotonic()
            frames: dict[int, bytes] = {}
            for site, body in bodies.items():
                frame = frames.get(id(body)) or frames.setdefault(id(body), pack(kind, self.run, self._round, **body))
                self.bytes_sent += len(frame)
                self.members[site].working = started
                self._send(self.members[site], frame)
            replies: dict[str, ReplyT] = {}
            while len(replies) < len(bodies):
                self.raise_loss()
                if arrived := self._next_reply():
                    seat, reply, message = arrived
                    try:
                        if seat.site in replies or seat.site not in bodies:
                            raise ProtocolError("it answers a round twice, or one that it was not asked")
                        replies[seat.site] = read(seat.site, reply)
                    except ProtocolError as error:
                        self._ignore(seat.site, error)
                        self._count_unasked(message, seat.site)
                if self._tick():
                    self._check_deadlines([site for site in bodies if site not in replies], started)
            return replies

    def listen(self) -> None:
        """Attend to joins and heartbeats for at most a tick, outside any exchange."""
        with self._pulse.lock:
            self._next_reply()
            self._tick()

    def seat_all(self) -> None:
        """Make everyone who is connected a member."""
        self.members = dict(self.seats)
        self._losses.clear()

    def drop(self, seat: Seat, cause: str, code: ExitCode = ExitCode.PARTY_LOST) -> None:
        if self.seats.get(seat.site) is not seat:
            return
        with self._pulse.lock:
            self._turn_away(seat.route, code, f"The coordinator dropped this site, which {cause}.")
        del self.seats[seat.site]
        if seat.rival:
            self._seat(seat.rival)
        if self.members.get(seat.site) is seat:
            self._losses.append(Lost(seat.site, cause, code))

    def close(self, code: ExitCode, reason: str) -> None:
        self._pulse.stop()
        for seat in self.seats.values():
            self._refuse_rival(seat)
            self._turn_away(seat.route, code, reason)
        self.router.close()

    def raise_loss(self) -> None:
        if self._losses:
            raise self._losses[0]

    def _send(self, seat: Seat, frame: bytes) -> None:
        if not self.router.send(seat.route, frame):
            self.drop(seat, "lost its connection")

    def _turn_away(self, route: bytes, code: ExitCode, reason: str) -> None:
        self.router.send(route, pack(Kind.STOP, self.run, code=int(code), reason=reason))

    def _beat_all(self) -> None:
        self._beaten = time.monotonic()
        for seat in list(self.seats.values()):
            for each in filter(None, (seat, seat.rival)):
                self.router.send(each.route, self._beat)

    def _tick(self) -> bool:
        """Housekeeping, at most once a tick. True if it was due."""
        now = time.monotonic()
        if now - self._ticked < TICK_SECONDS:
            return False
        # Time that this process spent computing or suspended is nobody else's silence.
        away = now - self._ticked if now - self._ticked > self.policy.heartbeat_seconds else 0.0
        self._ticked = now
        if now - self._beaten > self.policy.heartbeat_seconds or now - self.router.last_disconnect < 0.2:
            self._beaten = now
            for seat in list(self.seats.values()):
                self._send(seat, self._beat)
                if seat.rival and not self.router.send(seat.rival.route, self._beat):
                    seat.rival = None
        for seat in list(self.seats.values()):
            seat.heard, seat.working = min(now, seat.heard + away), min(now, seat.working + away)
            if self.router.allowed.get(seat.key) != seat.site:
                self.drop(seat, "has a key that was revoked or replaced", ExitCode.KEY_REFUSED)
            elif now - seat.heard > self.policy.silence_seconds:
                self.drop(seat, f"was silent for {self.policy.silence_seconds:g} s")
        return True

    def _check_deadlines(self, awaited: list[str], started: float) -> None:
        now, policy = time.monotonic(), self.policy
        for site in awaited:
            if now - self.members[site].working > policy.silence_seconds:
                self.drop(self.members[site], f"gave no valid answer for {policy.silence_seconds:g} s")
            elif now - started > policy.answer_seconds:
                self.drop(
                    self.members[site], f"is stuck: it is alive, but did not answer in {policy.answer_seconds:g} s"
                )

    def _next_reply(self) -> tuple[Seat, dict[str, Any], Received] | None:
        """Take one message. Return it if it is a member's reply to the current round."""
        message = self.router.receive()
        if message is None:
            return None
        site = self.router.allowed.get(message.key)
        try:
            if site is None or message.frame is None:
                raise ProtocolError("its key is revoked" if site is None else "it has more than one frame")
            envelope = unpack(message.frame)
            seat = self.seats.get(site)
            if envelope.kind == Kind.HELLO:
                self._greet(Seat(site, message.route, message.key, envelope))
            elif seat is not None and seat.route == message.route and seat.key == message.key:
                seat.heard = time.monotonic()
                self._judge_rival(seat)
                if envelope.kind == Kind.REPLY and (envelope.run, envelope.round) == (self.run, self._round):
                    self.bytes_received += len(message.frame)
                    if self.members.get(site) is seat:
                        return seat, envelope.body, message
                self._attend(seat, envelope)
        except VersionError as error:
            log.warning("Refused site %s: %s.", site, error)
            self._turn_away(message.route, ExitCode.MISMATCH, "")
        except ProtocolError as error:
            self._ignore(site or "a revoked party", error)
        self._count_unasked(message, site)
        return None

    def _attend(self, seat: Seat, envelope: Envelope) -> None:
        """Handle anything but an awaited reply. Late replies are normal after a step restarts."""
        if envelope.kind == Kind.STOP:
            code = failure_code(envelope.body["code"])
            code_here = ExitCode.PARTY_LOST if code == ExitCode.INTERRUPTED else code
            self.drop(seat, f"stopped because {MEANINGS[code]}; its own log has the details", code_here)
        elif envelope.kind == Kind.BEAT and envelope.body["busy"]:
            seat.working = seat.heard

    def _judge_rival(self, seat: Seat) -> None:
        # Only a message that comes well after the rival's hello shows that the first process still lives.
        if seat.rival and seat.heard - seat.rival.heard > self.policy.heartbeat_seconds:
            self._refuse_rival(seat)

    def _refuse_rival(self, seat: Seat) -> None:
        if seat.rival:
            reason = f"Another process is already connected as site {seat.site}. Stop one of them."
            self._turn_away(seat.rival.route, ExitCode.OUTPUT_IN_USE, reason)
            seat.rival = None

    def _greet(self, new: Seat) -> None:
        old = self.seats.get(new.site)
        if new.hello.body["site"] != new.site:
            self._refuse(new, KeyRefusedError(f"This key belongs to site {new.site}, not the one it claims."))
        elif old is None:
            self._seat(new)
        elif old.route != new.route:
            self._refuse_rival(old)
            old.rival = new
            if old.hello.body["process"] == new.hello.body["process"]:
                self.drop(old, "lost its connection")
            else:
                self._send(old, self._beat)

    def _seat(self, seat: Seat) -> None:
        try:
            self._vet(seat.site, seat.hello)
        except GridpactError as error:
            self._refuse(seat, error)
        else:
            self.seats[seat.site], seat.heard = seat, time.monotonic()

    def _refuse(self, seat: Seat, error: GridpactError) -> None:
        self._ignore(seat.site, error)
        with self._pulse.lock:
            self._turn_away(seat.route, error.code, str(error))

    def _ignore(self, sender: str, error: Exception) -> None:
        self._warnings += 1
        if self._warnings <= 100:
            log.warning("Refused a message from %s: %s.", sender, str(error).rstrip("."))

    def _count_unasked(self, message: Received, site: str | None) -> None:
        now = time.monotonic()
        allowance, counted = self._allowance.get(message.key, (limits.UNASKED_BURST, now))
        allowance = min(limits.UNASKED_BURST, allowance + (now - counted) * limits.UNASKED_PER_SECOND) - 1
        self._allowance[message.key] = (max(allowance, 0), now)
        if allowance < 0 and self.router.send(message.route, self._beat):
            self._ignore(site or "a revoked party", ProtocolError("it sends too many, so its connection is cut"))
            self.router.cut(message.descriptor)
