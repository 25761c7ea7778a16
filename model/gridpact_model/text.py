"""Users' text files, decoded."""

import codecs
from pathlib import Path

from gridpact_runtime.errors import InputError


def read_text(path: Path, most_bytes: int) -> str:
    try:
        if not path.is_file():
            raise InputError(f"{path}: there is no such file. Check the name and the folder.")
        if path.stat().st_size > most_bytes:
            raise InputError(f"{path}: the file is larger than the limit of {most_bytes // 2**20} MiB.")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: the file cannot be read: {error.strerror}.") from None
    try:
        return data.decode("utf-16" if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: byte {error.start} is not UTF-8. Save the file as UTF-8.") from None
