"""Output folders that appear whole or not at all, and the snapshots kept while they are made.

Work for ``DIR`` goes on in ``.DIR.partial`` beside it. File locks fail on network disks, so
ownership rests on creating a file exclusively and holding it open, and on a heartbeat for other
hosts. Nothing depends on the time of day, which can step and differs between hosts.

filelock's lease waits for a zombie, displaces a suspended owner and never expires an empty file.
Mending those left it 15 lines shorter, and blind to a run of an earlier release.
"""

import contextlib
import json
import os
import secrets
import shutil
import socket
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import psutil

from bayesrsd.core.errors import InputError, RunError, logger
from bayesrsd.core.inputs import differences
from bayesrsd.core.journal import Journal
from bayesrsd.core.types import PathArg

_MANIFEST = ".manifest.json"
_HEARTBEAT, _SILENCE = 3.0, 90.0  # seconds


class Folder:
    """A destination that this process has claimed. Use `claim` to get one."""

    def __init__(
        self, path: Path | None, resume: bool, overwrite: bool, owned: Callable[[], bool]
    ) -> None:
        self.path, self._resume, self._overwrite, self._owned = path, resume, overwrite, owned
        self.journal = Journal(_partial(path) / "journal" if path else None)
        complete = path and resume and not overwrite and (path / _MANIFEST).exists()
        self.finished = path if complete else None
        """The path, if the run to be resumed turns out to be complete."""
        self._inputs: dict[str, Any] = {}

    def begin(self, inputs: Mapping[str, Any], seed: int | None) -> int:
        """Tie the snapshot to the run's inputs, and return the seed to use."""
        if seed is not None and seed < 0:
            raise InputError(f"The seed must not be negative; got {seed}.")
        before = json.loads(self.journal.get(b"inputs") or "{}")
        self.journal.reused = 0
        if self.finished:
            before = _manifest(self.finished).get("inputs", {})
        if seed is None:
            seed = before.get("seed", secrets.randbelow(2**31))
        self._inputs = now = json.loads(json.dumps({"seed": int(seed), **inputs}))
        changed = differences(now, before)
        if changed and (before or self.finished) and self._resume:
            raise InputError(
                f"What is kept for {self.path} was made from other inputs: {', '.join(changed)} "
                "changed. Restore them, choose another folder, or start afresh without resuming."
            )
        if changed:
            if before:
                logger.warning("Discarding a snapshot for %s, made from other inputs", self.path)
            self.journal.clear()
            self.journal.add([(b"inputs", json.dumps(now).encode())])
        elif not self.finished:
            logger.info("Resuming from the snapshot for %s", self.path)
        return now["seed"]

    @contextlib.contextmanager
    def writing(self) -> Iterator[Path]:
        """A scratch folder that takes the destination's place once the block has succeeded."""
        assert self.path is not None
        new, old = _partial(self.path) / "new", _partial(self.path) / "old"
        self._confirm(self.path)
        shutil.rmtree(new, ignore_errors=True)
        new.mkdir()
        yield new
        self._confirm(self.path)
        written = sorted(item.name for item in new.iterdir())
        (new / _MANIFEST).write_text(json.dumps({"files": written, "inputs": self._inputs}))
        for item in new.iterdir():
            with item.open("r+b") as file:
                os.fsync(file.fileno())
        if self.path.exists():
            self.path.rename(old)
        new.rename(self.path)
        _settle(self.path)
        self.journal.clear()

    def _confirm(self, path: Path) -> None:
        """Hours may have passed since the claim, so what it found is checked again."""
        if not self._owned():
            raise RunError(
                f"Another run took over {path} while this one was suspended or out of reach, so "
                "this one has written nothing. Repeat it with another folder."
            )
        if (path / _MANIFEST).exists() and not self._overwrite:
            raise InputError(
                f"A finished result appeared in {path} during this run. Move it and resume, or "
                "replace it with --overwrite (overwrite=True in Python)."
            )


@contextlib.contextmanager
def claim(path: PathArg | None, overwrite: bool = False, resume: bool = False) -> Iterator[Folder]:
    """Reserve a destination before the work starts. With no path, nothing is kept."""
    if path is None:
        if resume:
            raise InputError("Resuming needs the output folder of the run that was interrupted.")
        yield Folder(None, resume, overwrite, owned=lambda: True)
        return
    target = Path(path).resolve()
    if Path.cwd().is_relative_to(target) or target.is_file():
        raise InputError(f"{path} is a file, or holds the working directory. Name a new folder.")
    try:
        with _ownership(target) as owned:
            _settle(target)
            folder = Folder(target, resume, overwrite, owned)
            if target.exists() and any(target.iterdir()) and not (overwrite or folder.finished):
                raise InputError(
                    f"{path} already exists and is not empty. Choose another folder, or replace "
                    "the run in it with --overwrite (overwrite=True in Python)."
                )
            yield folder
    except OSError as error:
        if error.filename and not _concerns(Path(os.fsdecode(error.filename)), target):
            raise  # such as a file that the user's own spectrum could not read
        raise RunError(
            f"Cannot write {path}: {error.strerror or error}. Free some space or choose another "
            "folder, and resume. Finished results are untouched."
        ) from error


def add(path: Path, files: Sequence[Path], overwrite: bool) -> list[Path]:
    """Copy files into a folder. A result's folder adopts them, so they go when it is replaced."""
    if path.is_file():
        raise InputError(f"{path} is a file. Name a folder.")
    manifest, targets = _manifest(path), [path / file.name for file in files]
    ours = manifest.get("files", [])
    theirs = [target for target in targets if target.exists() and target.name not in ours]
    if theirs and not overwrite:
        raise InputError(
            f"{theirs[0]} already exists. Move it, or replace it with --overwrite "
            "(overwrite=True in Python)."
        )
    path.mkdir(parents=True, exist_ok=True)
    if manifest:
        for target in theirs:
            target.rename(_free(target))
        manifest["files"] = sorted({*ours, *(file.name for file in files)})
        _replace(path / _MANIFEST, json.dumps(manifest).encode())
    for file, target in zip(files, targets, strict=True):
        _replace(target, file.read_bytes())
    return targets


def _replace(file: Path, content: bytes) -> None:
    draft = _partial(file)
    try:
        draft.write_bytes(content)
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


def _free(file: Path) -> Path:
    """Its name or, if that is taken, one that marks it as the original."""
    while file.exists():
        file = file.with_name(file.name + ".orig")
    return file


def _partial(path: Path) -> Path:
    return path.with_name(f".{path.name}.partial")


def _concerns(file: Path, target: Path) -> bool:
    return target.is_relative_to(file) or bool({target, _partial(target)} & {file, *file.parents})


def _manifest(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((path / _MANIFEST).read_text()))
    except (OSError, ValueError, TypeError):
        return {}


def _settle(path: Path) -> None:
    """Finish or undo a replacement. Files that the user added to the old run are carried over."""
    old = _partial(path) / "old"
    if not old.exists():
        return
    if not path.exists():
        old.rename(path)
        return
    ours = _manifest(old).get("files", [])
    for item in old.iterdir():
        if item.name not in (*ours, _MANIFEST):
            item.rename(_free(path / item.name))
    shutil.rmtree(old)


@contextlib.contextmanager
def _ownership(path: Path) -> Iterator[Callable[[], bool]]:
    """Own the destination, and yield a test of whether this process still does."""
    partial = _partial(path)
    partial.mkdir(parents=True, exist_ok=True)
    busy = InputError(f"Another run is writing to {path}. Wait for it, or choose another folder.")
    earlier = sorted(partial.glob("owner-*"))
    # Two runs that both find the last owner dead try for the same next number, and one loses.
    mine = partial / f"owner-{int(earlier[-1].name[6:]) + 1 if earlier else 0:06d}"
    try:
        if earlier and _alive(earlier[-1]):
            raise busy
        file = mine.open("xb", buffering=0)
    except (FileExistsError, FileNotFoundError):  # A rival came, or left, this very moment.
        raise busy from None

    def owned() -> bool:
        with contextlib.suppress(OSError):
            last = max(partial.glob("owner-*"), default=mine)
            return os.path.samestat(last.stat(), os.fstat(file.fileno()))
        return False

    def beat() -> None:
        while not file.closed:
            with contextlib.suppress(OSError):
                os.utime(mine)
            time.sleep(_HEARTBEAT)  # On some systems a step of the clock stalls Event.wait.

    try:
        file.write(json.dumps([socket.gethostname(), os.getpid()]).encode())
        os.fsync(file.fileno())  # A network disk would otherwise show it empty.
        threading.Thread(target=beat, daemon=True).start()
        yield owned
    finally:
        with file:
            if owned():  # Otherwise all this is a successor's.
                shutil.rmtree(partial / "new", ignore_errors=True)
                file.close()  # A network disk cannot delete an open file.
                for owner in (*earlier, mine):
                    owner.unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            partial.rmdir()  # It stays if it holds a snapshot.


def _alive(owner: Path) -> bool:
    """Whether the process named in this file holds it open or, failing that, still touches it."""
    try:
        host, pid = json.loads(owner.read_text())
        if host == socket.gethostname():
            process = psutil.Process(pid)
            return process.status() != psutil.STATUS_ZOMBIE and any(
                Path(file.path).parts[-2:] == owner.parts[-2:] for file in process.open_files()
            )
    except psutil.NoSuchProcess:
        return False
    except (ValueError, psutil.AccessDenied):  # half written, or another user's process
        pass

    def touched() -> int:
        with owner.open() as file:  # Opening it gets past a network disk's cache.
            return os.fstat(file.fileno()).st_mtime_ns

    logger.info("Waiting up to %.0f s to see whether the run in %s lives", _SILENCE, owner.parent)
    before, deadline = touched(), time.monotonic() + _SILENCE
    while touched() == before:
        if time.monotonic() > deadline:
            return False
        time.sleep(_HEARTBEAT / 3)
    return True


def require_free(paths: Iterable[Path], overwrite: bool) -> None:
    """Refuse now, and not in the middle of the work, any folder that could not be claimed."""
    for path in paths:
        with claim(path, overwrite):
            pass
