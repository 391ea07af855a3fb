"""A table of measured distances: positions, redshifts and values, with an account of every row."""

import os
import re
from dataclasses import replace
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Table

from bayesrsd.catalogue.galaxies import source_of, table_of_arrays
from bayesrsd.catalogue.mistakes import of_covariance, of_distances
from bayesrsd.catalogue.options import KINDS, DistanceColumns
from bayesrsd.catalogue.rows import Rows, marked_column, reader_options
from bayesrsd.core.errors import InputError
from bayesrsd.core.inputs import digest
from bayesrsd.core.options import takes
from bayesrsd.core.types import Array
from bayesrsd.cosmology.background import SPEED_OF_LIGHT, RestFrame
from bayesrsd.io.columns import column_unit, find_column, origin, place
from bayesrsd.io.files import absolute, file_name
from bayesrsd.io.matrices import read_matrix
from bayesrsd.io.tables import expand, read_table, stack

_NEAREST = 1500.0  # km/s. Nearer, a velocity is too large a share of cz for Eq. (30).
_FARTHEST = 0.2  # in z. From here, an error of 0.03 in omega_m outweighs a flow of 300 km/s.
_FEWEST = 3  # Two go to the zero point.


class Distances:
    """Objects with a redshift and a measured distance, such as supernovae. It cannot be changed.

    Rows with cz below 1,500 km/s are left out. The zero point does not matter.

    Parameters
    ----------
    source
        As for `Catalogue`, whose other options these share. Without one, the columns are arrays.
    modulus, log_distance_ratio, velocity
        The column of the measurement: one of the three. The ratio is log₁₀ of the redshift's
        distance over the measured one, and the velocity is positive away from us. Those two are
        against the CMB, whatever the ``frame`` of the redshifts.
    planned
        For a `forecast`, in place of that column: which of the three the errors are of.
    error, covariance
        The column of its errors; or else a square array or a file of one, with a row for each of
        the table's before any cut. They are in the units of the measurement.
    name
        What to call it; by default, the file's name.

    Attributes
    ----------
    directions, cz, frame
        As for `Catalogue`.
    kind, values, variance
        Which of the three was given, its values, and their variances or their covariance.
    rows
        Which rows of the table are used, counting from 0.
    counts
        The rows ``read``, ``cut``, ``unusable``, ``too_near`` and ``used``.
    warnings
        What looks suspicious.
    """

    name: str
    source: str | list[str] | None
    given: DistanceColumns
    table: Table
    directions: Array
    cz: Array
    frame: RestFrame
    kind: str
    values: Array
    scale: float
    variance: Array
    rows: Array
    counts: dict[str, int]
    warnings: list[str]

    @takes(DistanceColumns)
    def __init__(self, source: Any = None, **options: Any) -> None:
        o, files = DistanceColumns(**options), expand(source)
        kind = o.kind()
        if source is None:
            table, o = table_of_arrays(o, ("lon", "lat", "cz", "z", kind, "error"))
        else:
            how = reader_options(o.places(), measured=[getattr(o, kind), o.error])
            table = stack(read_table(file, **how) for file in files)
        name = o.name or (origin(table) if source_of(files) else "distances")
        table = table.copy()  # The user's own may change later.
        table.meta["file_name"] = name
        rows, values, scale = Rows(table, o.places()), np.zeros(len(table)), 1.0
        if not o.planned:
            values, scale = _measured(table, getattr(o, kind), o)
        warnings = table.meta.pop("reader_warnings", []) + rows.warnings + rows.mistakes()
        warnings += [*rows.cut.absent.values(), *_of_flows(table, o)]

        errors = np.ones(len(table)) if o.error is None else _measured(table, o.error, o, scale)[0]
        usable, near = np.isfinite(values + errors)[rows.index], rows.cz < _NEAREST
        used, counts = rows.index[kept := usable & ~near], dict(rows.counts)
        counts["unusable"] += int((~usable).sum())
        counts |= {"too_near": int((usable & near).sum()), "used": len(used)}
        if len(used) < _FEWEST:
            raise InputError(
                f"{name}: {len(used)} of its {len(table):,} rows are left, and a zero point alone "
                f"takes two. {counts['cut']:,} were cut, {counts['unusable']:,} lack a value and "
                f"{counts['too_near']:,} are below {_NEAREST:,.0f} km/s. Check `cuts`, `missing` "
                "and the column names."
            )
        if (bad := used[errors[used] <= 0]).size:
            raise InputError(
                f"{place(table, str(o.error), bad[0])}: the error is {errors[bad[0]]:g}, and "
                f"{len(bad):,} in all are not positive. If that marks a row with no measurement, "
                "list it in `missing`."
            )
        if o.covariance is None:
            variance = errors[used] ** 2
        else:
            variance = _covariance(o.covariance, len(table), used, name) * scale**2
            o = replace(o, covariance=absolute(o.covariance) if _is_file(o.covariance) else None)
        found = {"directions": rows.directions[kept], "cz": rows.cz[kept], "rows": used}
        found |= {"values": values[used], "variance": variance}
        for array in found.values():
            array.flags.writeable = False
        vars(self).update(found, name=name, source=source_of(files), given=o, table=table)
        vars(self).update(
            frame=rows.frame, kind=kind, scale=scale, counts=counts, warnings=warnings
        )
        if not o.planned:
            warnings += of_distances(kind, self.values, self.errors, self.cz, used, name=name)
        if counts["too_near"]:
            warnings.append(
                f"{name}: {counts['too_near']:,} objects below {_NEAREST:,.0f} km/s are left out, "
                "as a flow is too large a share of their redshift."
            )
        if far := (self.cz > _FARTHEST * SPEED_OF_LIGHT).sum():
            warnings.append(
                f"{name}: {far:,} objects lie beyond z = {_FARTHEST:g}, where a distance says more "
                "about omega_m than about flows. They are used, but are better cut."
            )

    @property
    def errors(self) -> Array:
        """The standard deviation of each value."""
        return np.sqrt(self.variance.diagonal() if self.variance.ndim == 2 else self.variance)

    def __len__(self) -> int:
        return len(self.cz)

    def __repr__(self) -> str:
        return f"<Distances {self.name}: {len(self):,} objects, by their {self.kind}>"

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"Distances cannot be changed. Make new ones with another {name}.")


def checksums(table: Distances) -> tuple[str, str]:
    """Of all that the covariance depends on, and of the values."""
    # The irrational scale keeps round numbers off the boundaries, where rounding error would tell.
    sky = np.rint(table.directions * np.pi * 1e4).astype("<i8").tobytes()
    plain = [np.asarray(x, "<f4").tobytes() for x in (table.cz, table.variance, table.values)]
    fixed = b"".join([sky, *plain[:2], f"{table.kind} {table.frame}".encode()])
    return digest(fixed), digest(plain[2])


def _measured(
    table: Table, name: str, o: DistanceColumns, scale: float = 1.0
) -> tuple[Array, float]:
    """A column with NaN where it is missing, and the km/s to each of its units if it has one."""
    label, kind = find_column(table, name), o.kind()
    (values, marked), unit = marked_column(table, label, o.missing), column_unit(table, label)
    if unit is not None and kind == "velocity" and unit.is_equivalent(u.km / u.s):
        scale = float(unit.to(u.km / u.s))
    elif unit is not None and (
        unit.is_equivalent((u.Mpc, u.km / u.s)) or (unit == u.mag and kind != "modulus")
    ):
        raise InputError(
            f"{origin(table)}: column {label!r} is in {str(unit)!r}, which does not suit a "
            f"`{kind}`. Give it as one of {', '.join(KINDS)}. A distance d in Mpc has the modulus "
            "5 log₁₀ d + 25, with the error 2.17 δd/d."
        )
    return np.where(marked, np.nan, values * scale), scale


def _is_file(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def _covariance(given: Any, count: int, used: Array, name: str) -> Array:
    """That of the rows which are used."""
    what = f"{name}: the covariance" + (f" in {file_name(given)}" if _is_file(given) else "")
    try:
        matrix = read_matrix(given) if _is_file(given) else np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} is not a matrix of numbers. {error}") from None
    if matrix.shape != (count, count):
        shape = " × ".join(f"{n:,}" for n in matrix.shape)
        raise InputError(
            f"{what} has the wrong size: {shape} numbers, where the table's rows need {count:,} × "
            f"{count:,}. Give a row and a column for each of them, in order and before any cut."
        )
    of_covariance(matrix := matrix[np.ix_(used, used)], used, what)
    return (matrix + matrix.T) / 2


def _of_flows(table: Table, o: DistanceColumns) -> list[str]:
    """A warning for the errors of Pantheon+, which allow for peculiar velocities already."""
    labels = " ".join([*table.colnames, *table.meta.get("unread", ())])
    if o.error is None:
        named = _is_file(o.covariance) and "pantheon" in str(file_name(o.covariance)).lower()
        suspect = named or re.search(r"vpec_?err", labels, re.I)
    else:
        suspect = re.search(r"_DIAG$", o.error, re.I)
    message = (
        f"{origin(table)}: as in Pantheon+, {o.error or 'the covariance'} seems to hold a term for "
        "peculiar velocities already, so flows would count twice. Give errors without that term."
    )
    return [message] if suspect else []
