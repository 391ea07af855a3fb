"""From a path to bytes or text, whatever the compression and the encoding.

Only the standard library is imported, so that reading a config costs no start-up time.
"""

import bz2
import codecs
import gzip
import lzma
import os
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bayesrsd.errors import InputError, suggest

MAX_BYTES = 2 * 2**30
"""The largest file, before and after decompression."""

MAX_TEXT_BYTES = 2**30
"""The largest text file, which takes several times its size in memory."""

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}

# The little-endian mark of UTF-32 begins with that of UTF-16, so it goes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a file, with Unix line ends and no byte-order mark."""
    return decode(read_bytes(path), str(path))


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """The content of a file, decompressed if it is gzip, bzip2 or xz."""
    path = Path(path).expanduser()
    if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises on an overlong name)
        raise InputError(f"{path}: {_why_absent(path)}")
    try:
        check_size(path.stat().st_size, MAX_BYTES, str(path))
        with path.open("rb") as file:
            magic = file.read(6)
        for start, opener in _DECOMPRESSORS.items():
            if magic.startswith(start):
                return _decompress(path, opener)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from error


def decode(data: bytes, name: str) -> str:
    """Bytes as text: UTF-8, UTF-16 or UTF-32, and failing those the Western code page."""
    check_size(len(data), MAX_TEXT_BYTES, name)
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(
                f"{name} is {encoding.upper()} text that is truncated or damaged at byte "
                f"{error.start}. Save it again, as UTF-8."
            ) from error
        # Code pages agree on digits and signs, so a wrong one cannot change a number.
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(
            f"{name} is damaged, or in a binary format that is not supported. If it is an "
            "archive, unpack it; if a spreadsheet, save it as CSV."
        )
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def check_size(size: int, limit: int, name: str) -> None:
    """Refuse a file of more than ``limit`` bytes."""
    if size > limit:
        raise InputError(
            f"{name} is over the size limit of {limit / 2**30:g} GiB. Keep only the rows and "
            "columns that you need, or lower the resolution of a map."
        )


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of each ASCII character.
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) / 3 and min(even, odd) < 5:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _decompress(path: Path, opener: Callable[..., Any]) -> bytes:
    chunks, size = [], 0
    try:
        with opener(path, "rb") as file:
            while chunk := file.read(2**24):
                chunks.append(chunk)
                size += len(chunk)
                check_size(size, MAX_BYTES, f"{path}, once decompressed,")
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise InputError(
            f"{path} is truncated or damaged ({error}). Download or copy it again."
        ) from error
    return b"".join(chunks)


def _why_absent(path: Path) -> str:
    try:
        if path.exists():
            return "this is a folder or a device, not a file. Give the path of a file."
        neighbours = [entry.name for entry in path.parent.iterdir()]
    except (OSError, ValueError):
        neighbours = []
    hint = suggest(path.name, neighbours)
    return "no such file. " + (hint if hint.startswith("Did") else "Check the path.")
