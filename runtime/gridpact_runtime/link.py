"""A node's connection to its coordinator. Nodes only dial out."""

import logging
import os
import time
from contextlib import suppress

import zmq
from zmq.utils.monitor import recv_monitor_message

from gridpact_runtime import limits
from gridpact_runtime.errors import ExitCode, GridpactError, KeyRefusedError, UnreachableError
from gridpact_runtime.keys import KeyPair
from gridpact_runtime.policy import FaultPolicy
from gridpact_runtime.pulse import Pulse
from gridpact_runtime.wire import Kind, pack

log = logging.getLogger("gridpact")

_NOW = int(zmq.DONTWAIT)
_HANDSHAKE_FAILED = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
# A coordinator that is just going down also breaks a handshake, but not this many times running.
_FAILURES_THAT_MEAN_WRONG_KEY = 8


class LinkDown(Exception):
    """The connection ended or fell silent."""


class Link:
    """One connection. After it goes down, a node makes a new one and joins again."""

    def __init__(self, address: str, pair: KeyPair, coordinator_key: bytes, policy: FaultPolicy) -> None:
        self._address, self._policy = address, policy
        self._context = zmq.Context()
        self._context.linger = 0
        self._socket = bus = self._context.socket(zmq.DEALER)
        bus.curve_secretkey, bus.curve_publickey, bus.curve_serverkey = pair.secret, pair.public, coordinator_key
        # Unguessable, so that no other party can take over this route after a disconnect.
        bus.routing_id = b"n" + os.urandom(15)
        bus.maxmsgsize = limits.MESSAGE_BYTES + 64
        bus.rcvtimeo = int(1000 * min(0.25, policy.heartbeat_seconds))
        bus.reconnect_ivl, bus.reconnect_ivl_max = 50, 500
        bus.ipv6 = "[" in address
        events = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_DISCONNECTED
        self._monitor = bus.get_monitor_socket(events | _HANDSHAKE_FAILED)
        self._sent_at = time.monotonic()
        self._pulse: Pulse | None = None

    def connect(self, patience: float, key_is_proven: bool = False) -> None:
        """A tunnel with nothing behind it looks like a wrong key, so a key that has worked is not doubted."""
        try:
            self._socket.connect(self._address)
        except zmq.ZMQError:
            raise GridpactError(f"{self._address} is not an address. Write HOST:PORT.", ExitCode.USAGE) from None
        started, failures, announced = time.monotonic(), 0, False
        while time.monotonic() - started < patience:
            event = recv_monitor_message(self._monitor)["event"] if self._monitor.poll(100) else 0
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._pulse = Pulse(self._policy.heartbeat_seconds, lambda: self.send(pack(Kind.BEAT, busy=True)))
                return
            if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                raise KeyRefusedError(
                    f"The coordinator at {self._address} refused this site's key: it is not in the coordinator's "
                    "roster, or was revoked. Send this site's public key to the coordinator."
                )
            failures += bool(event & _HANDSHAKE_FAILED)
            if failures >= _FAILURES_THAT_MEAN_WRONG_KEY and not key_is_proven:
                raise KeyRefusedError(
                    f"Something answers at {self._address}, but not with the key in coordinator.pub. "
                    "Get the coordinator's current public key. Behind a tunnel, start the coordinator first."
                )
            if not announced and time.monotonic() - started > 2:
                log.info("Waiting for the coordinator at %s.", self._address)
                announced = True
        raise UnreachableError(
            f"No coordinator answered at {self._address} within {patience:g} s. Start it, or check --connect."
        )

    def send(self, frame: bytes) -> None:
        assert self._pulse is not None
        with self._pulse.lock, suppress(zmq.Again):  # a full queue means a dead link, which `receive` reports
            self._sent_at = time.monotonic()
            self._socket.send(frame, _NOW)

    def receive(self) -> bytes:
        assert self._pulse is not None
        with self._pulse.lock:
            # Counted in waits, not by the clock, so that being suspended is not mistaken for silence.
            silent_seconds = 0.0
            while True:
                if time.monotonic() - self._sent_at > self._policy.heartbeat_seconds:
                    self.send(pack(Kind.BEAT, busy=False))
                try:
                    return self._socket.recv()
                except zmq.Again:
                    silent_seconds += min(0.25, self._policy.heartbeat_seconds)
                if self._monitor.poll(0) and not self._socket.poll(0):
                    raise LinkDown("closed the connection")
                if silent_seconds > self._policy.silence_seconds:
                    raise LinkDown(f"was silent for {self._policy.silence_seconds:g} s")

    def close(self) -> None:
        if self._pulse:
            self._pulse.stop()
        self._socket.disable_monitor()
        self._monitor.close()
        self._socket.close(linger=200 if self._pulse else 0)
        self._context.term()
