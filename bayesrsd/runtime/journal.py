"""A record of finished work that outlives the process."""

import hashlib
import json
import struct
import threading
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from bayesrsd.errors import InputError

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

    def begin(self, inputs: Mapping[str, Any], seed: int | None, fresh_seed: int) -> int:
        """Tie the journal to its inputs, refusing one made from others, and settle the seed."""
        stored = self._records.get(_digest(b"inputs"))
        before = json.loads(stored) if stored else {}
        now = {"seed": before.get("seed", fresh_seed) if seed is None else seed, **inputs}
        now = json.loads(json.dumps(now))
        if not stored:
            self.add([(b"inputs", json.dumps(now).encode())])
        elif changed := [name for name in now | before if now.get(name) != before.get(name)]:
            raise InputError(
                f"The snapshot in {self._path and self._path.parent} was made from other inputs: "
                f"{', '.join(changed)} changed. Restore them, or start afresh with --overwrite."
            )
        return int(now["seed"])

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
