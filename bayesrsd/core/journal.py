"""A record of finished work that outlives the process."""

import hashlib
import struct
import threading
import zlib
from collections.abc import Iterable
from pathlib import Path

_HEADER = struct.Struct("<16sII")  # the key's digest, the value's length, and a checksum of both


class Journal:
    """Bytes stored under keys, in a file that is only ever appended to.

    A record cut short by a kill or a full disk fails its checksum and is discarded. With no
    ``path`` nothing is kept.
    """

    def __init__(self, path: Path | None = None) -> None:
        self._path, self._lock = path, threading.Lock()
        self._records: dict[bytes, bytes] = {}
        self.reused = 0
        if path is not None and path.exists():
            with path.open("r+b") as file:
                end = 0
                while len(header := file.read(_HEADER.size)) == _HEADER.size:
                    key, length, checksum = _HEADER.unpack(header)
                    value = file.read(min(length, 2**30))
                    if zlib.crc32(key + value) != checksum:
                        break
                    self._records[key], end = value, file.tell()
                file.truncate(end)

    def clear(self) -> None:
        self._records.clear()
        if self._path is not None:
            self._path.unlink(missing_ok=True)

    def get(self, key: bytes) -> bytes | None:
        """What an earlier process stored under this key."""
        value = self._records.get(_digest(key))
        self.reused += value is not None
        return value

    def add(self, records: Iterable[tuple[bytes, bytes]]) -> None:
        if self._path is None:
            return
        with self._lock, self._path.open("ab") as file:
            for key, value in records:
                digest = _digest(key)
                file.write(_HEADER.pack(digest, len(value), zlib.crc32(digest + value)) + value)


def _digest(key: bytes) -> bytes:
    return hashlib.blake2b(key, digest_size=16).digest()
