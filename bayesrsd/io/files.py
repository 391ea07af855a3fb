"""From a path or a URL to bytes, text or TOML, whatever the compression and the encoding.

Only the standard library is imported, so that reading a config costs no start-up time.
"""

import bz2
import codecs
import gzip
import hashlib
import lzma
import os
import re
import tempfile
import tomllib
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from bayesrsd.core.errors import InputError, suggest
from bayesrsd.core.types import PathArg

MAX_BYTES = 2 * 2**30
"""The largest file, before and after decompression."""

MAX_TEXT_BYTES = 2**30
"""The largest text file, which takes several times its size in memory."""

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}

_FOREIGN = {
    rb"PK\x03.*(xl/|Content_Types|opendocument)|\xd0\xcf\x11\xe0": "a spreadsheet. Save it as CSV",
    rb"ARROW1|FEA1": "an Arrow (Feather) file. Write it as Parquet, with pandas",
    rb"SQLite format": "an SQLite database. Export the table with `sqlite3 -csv -header`",
    rb".{257}ustar *\x00": "a tar archive. Unpack it with `tar xf`",
    rb"\x1f\x8b": "compressed twice. Unpack the outer layer",
    rb"7z\xbc\xaf|Rar!": "a 7-Zip or RAR archive. Unpack it",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it with `unzstd`",
    rb"\x1f\x9d": "compressed with compress. Unpack it with `uncompress`",
    rb"\x80[\x02-\x05]": "a Python pickle. Load it yourself, and give the table",
    rb"#ASDF": "an ASDF file. Load it with asdf, and write it as FITS",
    rb"MATLAB \d|SR\x00[\x04\x06]": "a MATLAB or IDL file. Load it with scipy.io, and write FITS",
    rb"RD[XA]\d\n|X\n\x00\x00": "an R data file. Save it with write.csv",
    rb"%PDF-": "a PDF. Get the table in a machine-readable form",
    rb'\s*(\[\s*)?\{\s*"': "JSON. Load it with pandas.read_json, and write it as CSV",
}

TIMEOUT = 30.0
"""Seconds of silence from a server before the download is given up."""


def read_text(path: PathArg) -> str:
    """The text of a file, with Unix line ends and no byte-order mark."""
    return decode(read_bytes(path), str(path))


def read_bytes(path: PathArg) -> bytes:
    """The content of a file, decompressed if it is gzip, bzip2 or xz."""
    path = Path(path).expanduser()
    if parts := numbered_parts(path):
        return b"".join(map(read_bytes, parts))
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


def numbered_parts(path: Path) -> list[Path]:
    """The files NAME.00, NAME.01, … into which VizieR splits a table, if there is no whole one."""
    if os.path.exists(path) or not os.path.isfile(path.parent / "ReadMe"):  # noqa: PTH110, PTH113
        return []
    pattern = re.escape(path.name) + r"\.\d+(\.gz)?"
    return sorted(x for x in path.parent.iterdir() if re.fullmatch(pattern, x.name))


def foreign_format(data: bytes) -> str | None:
    """What a file is and how to convert it, if it is in a known format that is not read."""
    return next((x for mark, x in _FOREIGN.items() if re.match(mark, data[:999], re.S)), None)


def decode(data: bytes, name: str) -> str:
    """Bytes as text: UTF-8, UTF-16 or UTF-32, and failing those the Western code page."""
    check_size(len(data), MAX_TEXT_BYTES, name)
    if foreign := foreign_format(data):
        raise InputError(f"{name} is {foreign}.")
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
        raise InputError(f"{name} is damaged, or in an unknown binary format. Save it as FITS.")
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def check_size(size: int, limit: int, name: str) -> None:
    """Refuse a file of more than ``limit`` bytes."""
    if size > limit:
        raise InputError(
            f"{name} is over the size limit of {limit / 2**30:g} GiB. Keep only the rows and "
            "columns that you need, or lower the resolution of a map."
        )


@contextmanager
def reading(name: str, kind: str) -> Iterator[None]:
    """Report the failure of another library's reader as bad input.

    Damaged files raise nearly every type of exception there. The warnings are about departures
    from a standard, mostly in units, which are checked when a column is used.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        early = re.search(
            "truncated|EOF|ended before|no element|unclosed|footer|not a zip", str(error)
        )
        mend = "It is truncated; fetch it again" if early else "Check it, or write it again"
        raise InputError(f"{name} cannot be read as {kind}: {error!s:.300}. {mend}.") from error


def pick(tables: Mapping[int, str], hdu: int | str | None, name: str) -> int:
    """The number of the table that ``hdu`` names, among a file's numbered tables."""
    if not tables:
        raise InputError(f"{name} holds no table. It may hold only images; check the file.")
    key = str(hdu).strip("/").casefold()
    matches = [i for i, x in tables.items() if hdu is None or key in (str(i), x.casefold())]
    if len(matches) == 1:
        return matches[0]
    listing = ", ".join(f"{i} ({label or 'unnamed'})" for i, label in tables.items())
    problem = "holds several tables" if matches else f"has no table {hdu!r}"
    raise InputError(f"{name} {problem}. Set `hdu` to one of: {listing}.")


def _encoding(data: bytes) -> str:
    # The little-endian mark of UTF-32 begins with that of UTF-16, so it goes first.
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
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


def read_toml(path: PathArg) -> dict[str, Any]:
    """Parse a TOML file, whatever its encoding and line ends."""
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Use plain spaces and straight quotes; a Windows "
            "path needs forward slashes or single quotes."
        ) from None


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
        if sha256 is not None and (path.is_file() or numbered_parts(path)):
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
    # pooch has no size limit, unpacks a .gz that is served as gzip so that its sha256 fails, and
    # keeps files that only their owner can read. With those mended, it saved no lines.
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
                check_size(response.length or 0, MAX_BYTES, url)
                whole = response.length is not None or response.chunked
                while chunk := response.read(2**20):
                    file.write(chunk)
                    check_size(file.tell(), MAX_BYTES, url)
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
