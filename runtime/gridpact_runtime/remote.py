"""The fleet's verbs over the bus, with totals in plain or masked form."""

import time
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from gridpact_runtime import masks
from gridpact_runtime.arrays import FLOATS, Array
from gridpact_runtime.errors import ExitCode, ProtocolError
from gridpact_runtime.fleet import Fleet
from gridpact_runtime.hub import Hub, Lost
from gridpact_runtime.messages import Layout, Request, Total, answer_type, encode_request, layout_size, split
from gridpact_runtime.round_log import Round, RoundLog
from gridpact_runtime.wire import Kind

# An answer as it arrived: its layout, how many numbers it holds, and its bytes.
Packed = tuple[Layout, int, bytes]


class RemoteFleet(Fleet):
    def __init__(
        self,
        hub: Hub,
        declared: Sequence[type[Request[Any]]],
        masked: bool,
        rounds: RoundLog,
        apart: Sequence[str] = (),
    ) -> None:
        super().__init__(declared, apart)
        self.step = 0
        self.clock_start = time.perf_counter()
        self._hub = hub
        self._masked = masked
        self._rounds = rounds
        self._layouts: dict[tuple[Any, ...], tuple[Layout, int, int]] = {}

    def note(self, residual: float | None = None, gap: float | None = None) -> None:
        last = self._rounds.this_step[-1]
        last.residual, last.gap = (None if value is None else float(value) for value in (residual, gap))

    def _round(self, to_all: Request[Any] | None, to_each: Mapping[str, Request[Any]]) -> tuple[Any, dict[str, Any]]:
        started, hub = time.perf_counter(), self._hub
        hub.bytes_sent = hub.bytes_received = 0
        self._layouts.clear()
        shared = [] if to_all is None else [to_all]
        summed = dict.fromkeys(self.summed if shared else (), shared)
        asked = summed | {site: [request, *summed.get(site, ())] for site, request in to_each.items()}
        bodies = {id(requests): requests for requests in asked.values()}
        encoded = {
            key: {"step": self.step, "requests": list(map(encode_request, each))} for key, each in bodies.items()
        }
        compute_seconds = 0.0

        def read(site: str, reply: dict[str, Any]) -> list[Packed]:
            nonlocal compute_seconds
            if len(reply["answers"]) != len(asked[site]) or reply["seed"] or not 0 <= reply["seconds"] < 1e9:
                raise ProtocolError("it does not answer what was asked")
            answers = [self._checked(*pair) for pair in zip(asked[site], reply["answers"], strict=True)]
            compute_seconds = max(compute_seconds, reply["seconds"])
            return answers

        replies = hub.exchange(Kind.ASK, {site: encoded[id(requests)] for site, requests in asked.items()}, read)
        each = {}
        for site, request in to_each.items():
            layout, size, _ = replies[site][0]
            values = self._finite_rows({site: replies[site][0]}, size)[0]
            each[site] = answer_type(type(request))(**split(layout, values))
        total = None
        if to_all is not None:
            # Summed in roster order, so that rounding never depends on who answered first.
            total = answer_type(type(to_all))(**split(*self._sum({site: replies[site][-1] for site in summed})))
        ended = time.perf_counter()
        self._rounds.add(
            Round(
                round=self._rounds.count + 1,
                step=self.step,
                request=type(to_all or next(iter(to_each.values()), None)).__name__,
                wall_seconds=ended - self.clock_start,
                round_seconds=ended - started,
                compute_seconds=compute_seconds,
                waiting_seconds=max(0.0, ended - started - compute_seconds),
                bytes_sent=hub.bytes_sent,
                bytes_received=hub.bytes_received,
            )
        )
        return total, each

    def _checked(self, request: Request[Any], answer: object) -> Packed:
        if type(answer) is not tuple or len(answer) != 2 or type(answer[1]) is not bytes or type(answer[0]) is not dict:
            raise ProtocolError("its answer is malformed")
        declared = answer_type(type(request))
        # Sites send the same layout, so it is checked once and that copy is used.
        key = declared, *answer[0].items()
        try:
            known = key in self._layouts
        except TypeError:
            known = False
        if not known:
            size = layout_size(answer[0], declared)
            masked = self._masked and issubclass(declared, Total)
            self._layouts[key] = answer[0], size, masks.masked_bytes(size) if masked else 8 * size
        layout, size, length = self._layouts[key]
        if len(answer[1]) != length:
            raise ProtocolError("its answer has the wrong length")
        return layout, size, answer[1]

    def _finite_rows(self, answers: dict[str, Packed], size: int) -> Array:
        rows = np.ndarray((len(answers), size), FLOATS, b"".join(data for _, _, data in answers.values()))
        if not np.isfinite(rows).all():
            self._expel(list(answers)[np.isfinite(rows).all(axis=1).argmin()], "sent NaN or infinity")
        return rows

    def _expel(self, site: str, cause: str) -> NoReturn:
        self._hub.drop(self._hub.members[site], cause, ExitCode.PROTOCOL_ERROR)
        raise Lost(site, cause, ExitCode.PROTOCOL_ERROR)

    def _sum(self, answers: dict[str, Packed]) -> tuple[Layout, Array]:
        layout, size, _ = next(iter(answers.values()))
        if any(answer[0] is not layout for answer in answers.values()):
            shapes = Counter(id(answer[0]) for answer in answers.values())
            odd = min(answers, key=lambda site: shapes[id(answers[site][0])])
            self._expel(odd, "sent an answer of another shape than the rest")
        if not self._masked:
            return layout, self._finite_rows(answers, size).sum(axis=0)
        seeds: dict[str, bytes] = {}
        if self._hub.policy.group_may_shrink:
            seeds = self._hub.exchange(Kind.UNMASK, dict.fromkeys(answers, _NOTHING), _read_seed)
        return layout, masks.unmask((data for _, _, data in answers.values()), seeds.values(), size)


_NOTHING: dict[str, Any] = {}


def _read_seed(site: str, reply: dict[str, Any]) -> bytes:
    seed: bytes = reply["seed"]
    if len(seed) != masks.KEY_BYTES or reply["answers"]:
        raise ProtocolError("it is not the seed of a mask")
    return seed
