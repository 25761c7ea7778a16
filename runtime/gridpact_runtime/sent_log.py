"""A node's record of what it sent, for `gridpact audit`.

Each start of the node opens a new file of msgpack records, written before the message leaves. A record is
[unix time, the frame as sent, the requests that it answers, the plain values of a masked answer].
Heartbeats are left out: they hold only whether the node is busy.
"""

import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import msgpack

from gridpact_runtime.errors import CheckError
from gridpact_runtime.files import storage_error, writing

SENT = "sent"


class Sent(NamedTuple):
    time: float
    frame: bytes
    requests: Sequence[str]
    plain: bytes


class SentLog:
    def __init__(self, folder: Path) -> None:
        self.path = folder / SENT / f"{len(_files(folder)) + 1:06d}.msgpack"
        with writing(self.path):
            self.path.parent.mkdir(exist_ok=True)
            self._file = self.path.open("ab", buffering=0)

    def add(self, frame: bytes, requests: Sequence[str] = (), plain: bytes = b"") -> None:
        record = msgpack.packb((time.time(), frame, requests, plain))
        try:
            while record:
                record = record[self._file.write(record) :]
        except OSError as error:
            raise storage_error(self.path, error) from None

    def close(self) -> None:
        self._file.close()


def read_sent(folder: Path) -> Iterator[Sent]:
    """Every whole record. A crash can cut the last one of a file short, and that message never left."""
    for path in _files(folder):
        try:
            with path.open("rb") as file:
                for record in msgpack.Unpacker(file, use_list=False):
                    if not isinstance(record, tuple) or tuple(map(type, record)) != (float, bytes, tuple, bytes):
                        raise ValueError("not a record")
                    yield Sent(*record)
        except (OSError, ValueError, msgpack.UnpackException):
            raise CheckError(f"{path} is damaged, so this record of sent messages is incomplete.") from None


def _files(folder: Path) -> list[Path]:
    return sorted((folder / SENT).glob("*.msgpack"))
