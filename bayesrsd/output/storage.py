"""The files that hold a result, ours and other tools'. None is a pickle, or needs ArviZ."""

import importlib.metadata
import io
import json
import platform
import re
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import tomli_w
from astropy.table import Table

from bayesrsd._version import __version__
from bayesrsd.core.errors import InputError
from bayesrsd.core.types import Array, PathArg
from bayesrsd.inference.results import FORMAT_VERSION, Inference, Marginal, from_dict
from bayesrsd.io.files import read_toml
from bayesrsd.output.result import Record

_LIBRARIES = ("numpy", "scipy", "astropy", "healpy", "emcee", "dynesty", "arviz")
_LOG_ZERO = -1e30  # PolyChord's stand-in for −inf


def versions() -> dict[str, str]:
    """Of Python, this package and the libraries that shape a result."""
    libraries = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return {"bayesrsd": __version__, "python": platform.python_version(), **libraries}


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Strict JSON, stamped with the format's version."""
    # JSON has no infinity, which a prior's open end needs. A NaN is a bug, and still raises.
    loose = json.dumps({"format_version": FORMAT_VERSION, **content})
    strict = json.loads(loose, parse_constant=lambda word: np.nan if word == "NaN" else word)
    text = json.dumps(strict, indent=2, allow_nan=False)
    path.write_text(text + "\n", encoding="utf-8")


def read_json(path: Path) -> dict[str, Any]:
    """The inverse of `write_json`; a newer format is refused."""
    if not path.is_file():
        raise InputError(f"{path.parent} is not a finished run: it has no {path.name}.")
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        newer = content["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Restore it, or run again.") from error
    if newer:
        raise InputError(
            f"{path} has format version {content['format_version']}, and bayesrsd {__version__} "
            f"reads up to {FORMAT_VERSION}. Upgrade bayesrsd to open it."
        )
    return content


def identifiers(names: Iterable[str]) -> list[str]:
    """Distinct names that any file format can hold. All but the oddest are left as they are."""
    taken = ["chain", "draw"]  # ArviZ's dimensions
    for name in names:
        safe = re.sub(r"\W", "_", name) or "_"
        while safe in taken:
            safe += "_"
        taken.append(safe)
    return taken[2:]


def groups(record: Record) -> dict[str, dict[str, Array]]:
    """ArviZ's groups, as one chain: an ensemble's walkers are not independent chains."""
    log_posterior = record.arrays["log_likelihood"] + record.arrays["log_prior"]
    named = {
        "posterior": record.draws,
        "derived": record.derived,
        "sample_stats": {"lp": log_posterior},
    }
    return {
        name: {key: x[None] for key, x in zip(identifiers(group), group.values(), strict=True)}
        for name, group in named.items()
    }


def write(record: Record, folder: Path) -> None:
    write_json(folder / "summary.json", record.summary)
    config = tomli_w.dumps(record.config)
    (folder / "config.toml").write_text(config, encoding="utf-8", errors="replace")
    arrays: dict[str, Any] = record.arrays
    np.savez_compressed(folder / "arrays.npz", **arrays)
    (folder / "posterior.nc").write_bytes(_netcdf(record))


def _netcdf(record: Record) -> bytes:
    # HDF5 works in memory, so it takes no lock and never meets a full disk.
    content = io.BytesIO()
    with h5netcdf.File(content, "w") as file:
        for name, variables in groups(record).items():
            group = file.create_group(name)
            group.dimensions = {"chain": 1, "draw": len(record.arrays["log_prior"])}
            group.attrs["inference_library"] = "bayesrsd"
            for key, size in group.dimensions.items():
                group.create_variable(key, (key,), data=np.arange(len(size)))
            for key, values in variables.items():
                group.create_variable(key, ("chain", "draw"), data=values)
    return content.getvalue()


def read(path: PathArg) -> tuple[Any, ...]:
    """The arguments of a `Record`."""
    folder = Path(path)
    summary = read_json(folder / "summary.json")
    try:
        result = from_dict(Inference, summary)
        with (folder / "posterior.nc").open("rb") as raw, h5netcdf.File(raw, "r") as file:
            draws = _variables(file["posterior"], list(result.parameters))
            derived = _variables(file["derived"], list(result.derived))
        with (folder / "arrays.npz").open("rb") as raw:
            arrays = dict(np.load(raw, allow_pickle=False))
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"The run in {folder} is incomplete or damaged ({error}). Restore its files, or "
            "run it again."
        ) from error
    return summary, draws, derived, arrays, read_toml(folder / "config.toml")


def _variables(group: Any, names: list[str]) -> dict[str, Array]:
    return {name: group[key][0] for name, key in zip(names, identifiers(names), strict=True)}


def write_windows(record: Record, folder: Path) -> None:
    """A band run's windows, with all else that a theorist needs in the header."""
    arrays, bands = record.arrays, record.result.bands
    if bands and "windows" in arrays:
        columns = {f"band_{i}": x for i, x in enumerate(arrays["windows"], 1)}
        meta = {
            "use": "Band i expects Delta^2 = base_delta2[i] sum(band_i P(k) / base_power).",
            "units": "k is in h/Mpc, and P in (Mpc/h)^3.",
            "delta2": [record.result.derived[f"delta2_{i + 1}"].mean for i in range(len(columns))],
            **vars(bands),
            "base_power": arrays["window_base"].tolist(),
        }
        Table({"k": arrays["window_k"]} | columns, meta=meta).write(folder / "windows.ecsv")


def write_getdist(record: Record, folder: Path) -> None:
    """The root ``chain``: weight, −ln posterior, the parameters, then the derived ones."""
    arrays, free = record.arrays, record.result.parameters
    # GetDist refuses to analyse a column that does not vary.
    entries = {n: q for n, q in record.result.quantities.items() if n in free or q.varies}
    minus_log_p = -(arrays["log_likelihood"] + arrays["log_prior"])
    values = [(record.derived | record.draws)[name] for name in entries]
    table = np.column_stack([np.ones_like(minus_log_p), minus_log_p, *values])
    np.savetxt(folder / "chain.txt", table, fmt="%.9g")
    _write_names(folder / "chain.paramnames", entries, len(free))
    ranges = [
        [name, *("N" if end is None else repr(end) for end in entry.prior_range)]
        for name, entry in zip(identifiers(free), free.values(), strict=True)
    ]
    np.savetxt(folder / "chain.ranges", ranges, fmt="%s", delimiter="\t", encoding="utf-8")


def write_nested(record: Record, folder: Path) -> None:
    """The root ``nested``, if the run has one: each dead point with ln L at death and at birth."""
    arrays = record.arrays
    if "nested_points" in arrays:
        contours = np.maximum([arrays["nested_log_likelihood"], arrays["nested_birth"]], _LOG_ZERO)
        table = np.column_stack([arrays["nested_points"], *contours])
        np.savetxt(folder / "nested_dead-birth.txt", table, fmt="%.17g")
        free = record.result.parameters
        _write_names(folder / "nested.paramnames", free, len(free))


def _write_names(path: Path, entries: Mapping[str, Marginal], free: int) -> None:
    """Names and labels. A star marks a derived parameter, as all but the first ``free`` are."""
    rows = []
    for i, (name, entry) in enumerate(zip(identifiers(entries), entries.values(), strict=True)):
        label = entry.label or r"\mathrm{" + name.replace("_", r"\_") + "}"
        rows.append([name if i < free else f"{name}*", label])
    np.savetxt(path, rows, fmt="%s", delimiter="\t", encoding="utf-8")
