"""A node's loop: join, answer rounds, and join again after a loss."""

import logging
import os
import time
from collections.abc import Callable
from contextlib import closing, suppress

from gridpact_runtime.errors import (
    ExitCode,
    GridpactError,
    MismatchError,
    UnreachableError,
    code_of,
    error_for,
    failure_code,
)
from gridpact_runtime.journal import Journal
from gridpact_runtime.keys import KeyFolder, KeyPair
from gridpact_runtime.link import Link, LinkDown
from gridpact_runtime.responder import Consent, Reply, Responder
from gridpact_runtime.roles import Member
from gridpact_runtime.sent_log import SentLog
from gridpact_runtime.terms import Terms
from gridpact_runtime.wire import Envelope, Kind, VersionError, pack, unpack

log = logging.getLogger("gridpact")


class Follower:
    def __init__(
        self, site: str, role: Member, terms: Terms, consent: Consent, keys: KeyFolder, journal: Journal, sent: SentLog
    ) -> None:
        self._site, self._role, self._terms, self._consent = site, role, terms, consent
        self._keys, self._journal, self._sent = keys, journal, sent
        self._process = os.urandom(16)  # tells a reconnect from a second process with the same key
        self._published = False
        self._joined = False

    def run(self, address: str, pair: KeyPair, coordinator_key: bytes, publish: Callable[[], None]) -> None:
        """Serve until the run ends. `publish` is called once every step is committed."""
        policy = self._terms.policy
        deadline = time.monotonic() + policy.join_seconds
        key_is_proven = False
        while True:
            self._joined = False
            responder = Responder(self._site, self._role, self._terms, self._consent, self._keys, pair, self._journal)
            with closing(Link(address, pair, coordinator_key, policy)) as link:
                try:
                    link.connect(max(round(deadline - time.monotonic(), 1), 0.1), key_is_proven)
                    key_is_proven = True
                    return self._serve(link, responder, publish)
                except UnreachableError:
                    if self._published:
                        return None
                    raise
                except LinkDown as cause:
                    if policy.on_loss == "stop":
                        if self._published:
                            return None
                        advice = "Start both again with --resume."
                        raise error_for(ExitCode.PARTY_LOST, f"The coordinator {cause}. {advice}") from None
                    log.warning("The coordinator %s. Joining again.", cause)
            if self._joined:
                # A fleet that goes on without this site may be running for much longer.
                patience = max(policy.deadline_seconds, policy.join_seconds * policy.group_may_shrink)
                deadline = time.monotonic() + patience

    def _serve(self, link: Link, responder: Responder, publish: Callable[[], None]) -> None:
        def welcome(message: Envelope) -> Reply:
            self._sent.describe(method=message.body["method"], privacy="masked" if message.body["masked"] else "plain")
            return responder.welcome(message)

        def finish(message: Envelope) -> Reply:
            publish()
            self._published = True
            return Reply()

        handlers: dict[int, Callable[[Envelope], Reply]] = {
            Kind.WELCOME: welcome,
            Kind.ASK: responder.ask,
            Kind.UNMASK: responder.unmask,
            Kind.FINISH: finish,
        }
        hello: dict[str, object]
        hello = {"site": self._site, "process": self._process, "nonce": responder.nonce, "fleet": self._terms.digest}
        hello |= {"steps": self._journal.steps, "minimum_group": self._consent.minimum_group}
        self._send(link, pack(Kind.HELLO, self._journal.fact("run", ""), **hello), Reply())
        run, last_round = None, 0
        while True:
            message = self._receive(link)
            if message.kind == Kind.STOP:
                return self._obey_stop(message)
            if message.kind == Kind.WELCOME and run is None:
                run = message.run
            # Heartbeats, and anything replayed or from another run, get no reply.
            if message.kind not in handlers or message.run != run or message.round <= last_round:
                continue
            last_round = message.round
            try:
                reply = handlers[message.kind](message)
                body = {"seconds": reply.seconds, "answers": reply.answers, "seed": reply.seed}
                self._send(link, pack(Kind.REPLY, message.run, message.round, **body), reply)
            except BaseException as error:
                # Only the code leaves: the text of an error can hold private values.
                farewell = pack(Kind.STOP, message.run, code=int(code_of(error)), reason="")
                with suppress(GridpactError):
                    self._sent.add(farewell)
                link.send(farewell)
                raise

    def _send(self, link: Link, frame: bytes, reply: Reply) -> None:
        self._sent.add(frame, reply.requests, reply.plain)
        link.send(frame)

    def _receive(self, link: Link) -> Envelope:
        try:
            message = unpack(link.receive())
        except VersionError as error:
            raise MismatchError(
                f"The coordinator runs another gridpact: {error}. Install one version on both."
            ) from None
        self._joined = True
        return message

    def _obey_stop(self, message: Envelope) -> None:
        if message.body["code"] == ExitCode.OK and self._published:
            return
        code = failure_code(message.body["code"])
        reason = "".join(c for c in message.body["reason"][:500] if c.isprintable())
        if message.body["code"] == ExitCode.OK:
            code, reason = ExitCode.PARTY_LOST, "The run ended before this site joined. Start both again with --resume."
        elif code in _COORDINATOR_MAY_RETURN and self._terms.policy.on_loss != "stop":
            raise LinkDown(f"said: {reason.rstrip('.')}")
        raise error_for(ExitCode.PARTY_LOST if code == ExitCode.INTERRUPTED else code, reason)


_COORDINATOR_MAY_RETURN = (ExitCode.PARTY_LOST, ExitCode.INTERRUPTED, ExitCode.STORAGE_FAILED)
