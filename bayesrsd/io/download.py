"""Files named by URL: fetched once, verified and cached.

pooch has no size limit, unpacks a .gz that is served as gzip so that its sha256 fails, and keeps
files that only their owner can read. With those mended, it saves no lines.
"""

import hashlib
import os
import re
import tempfile
from pathlib import Path
from urllib.parse import unquote

from bayesrsd.core.errors import InputError
from bayesrsd.core.types import PathArg
from bayesrsd.io import files

TIMEOUT = 30.0
"""Seconds of silence from a server before the download is given up."""


def is_url(source: object) -> bool:
    """Whether ``source`` is an address rather than a path."""
    return isinstance(source, str) and re.match(r"[A-Za-z][A-Za-z0-9+]+://", source) is not None


def file_name(source: PathArg) -> str:
    """The last part of a path or URL, by which messages name the file."""
    if is_url(source):
        return unquote(re.split("[?#]", str(source))[0].rstrip("/").rpartition("/")[2])
    return Path(source).name


def absolute(source: PathArg) -> str:
    """A path or URL that names the same file from any folder."""
    return str(source if is_url(source) else Path(source).expanduser().resolve())


def cache_folder() -> Path:
    """Where downloads are kept: ``BAYESRSD_CACHE``, or else the user's cache folder."""
    import platformdirs

    folder = os.environ.get("BAYESRSD_CACHE") or platformdirs.user_cache_path("bayesrsd")
    return Path(folder).expanduser() / "downloads"


def locate(source: PathArg, sha256: str | None = None) -> Path:
    """The local path of a file or URL, checked against ``sha256``, which a URL must have."""
    if sha256 is not None:
        sha256 = str(sha256).strip().lower()
        if not re.fullmatch("[0-9a-f]{64}", sha256):
            raise InputError(f"{source}: sha256 must be 64 hexadecimal digits; got {sha256!r}.")
    if not is_url(source):
        path = Path(source).expanduser()
        if sha256 is not None and (path.is_file() or files.numbered_parts(path)):
            _verify(path, sha256, source, "It is truncated or has changed")
        return path
    url = str(source)
    if not url.lower().startswith(("http://", "https://")):
        raise InputError(f"{url}: only http and https are fetched. Download it and give its path.")
    if sha256 is None:
        raise InputError(
            f"{url} needs a sha256, so that every run reads the same bytes. Download the file "
            "once and run `sha256sum` on it."
        )
    path = cache_folder() / sha256
    if not path.is_file() or _digest(path) != sha256:
        _fetch(url, path, sha256)
    return path


def _digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from error


def _verify(path: Path, sha256: str, source: PathArg, cause: str) -> None:
    if (found := _digest(path)) != sha256:
        raise InputError(
            f"{source} has sha256 {found}, not {sha256}. {cause}; if it is the file that you "
            "want, update sha256."
        )


def _fetch(url: str, path: Path, sha256: str) -> None:
    from http.client import HTTPException, IncompleteRead
    from urllib.request import urlopen

    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(dir=path.parent)
    except OSError as error:
        raise InputError(
            f"The cache {path.parent} cannot be written ({error.strerror}). Point BAYESRSD_CACHE "
            "at a folder that can."
        ) from error
    # A rename is atomic, so runs that fetch side by side need no lock.
    with scratch:
        partial = Path(scratch.name) / "partial"
        try:
            with urlopen(url, timeout=TIMEOUT) as response, partial.open("wb") as file:
                files.check_size(response.length or 0, files.MAX_BYTES, url)
                whole = response.length is not None or response.chunked
                while chunk := response.read(2**20):
                    file.write(chunk)
                    files.check_size(file.tell(), files.MAX_BYTES, url)
                if response.length:  # Reading in pieces, an early end raises nothing.
                    raise IncompleteRead(b"", response.length)
        except InputError:
            raise
        except (IncompleteRead, ConnectionResetError) as error:
            raise InputError(
                f"The download of {url} was cut off before its end. Try again, or download the "
                "file and give its path."
            ) from error
        except (OSError, HTTPException, ValueError) as error:
            raise InputError(
                f"{url} could not be fetched ({error}). Check the address and the network, or "
                "download the file and give its path."
            ) from error
        doubt = "No length was given, so it may have been cut off: try again. Or it has changed"
        _verify(partial, sha256, url, "It arrived whole, so it has changed" if whole else doubt)
        partial.replace(path)
