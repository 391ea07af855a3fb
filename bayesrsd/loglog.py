"""Positive functions given as tables: P(k) and n̄(r)."""

import logging
import os
from typing import Any

import numpy as np

from bayesrsd._types import Array, PathArg
from bayesrsd.errors import InputError
from bayesrsd.readers.download import absolute

logger = logging.getLogger(__name__)


class LogLog:
    """Monotone cubic interpolation in the logarithms, and power laws beyond the ends."""

    def __init__(self, x: Array, y: Array) -> None:
        from scipy.interpolate import PchipInterpolator

        self.x, self.y = x, y
        self.source: PathArg | tuple[Array, Array] = (x, y)
        self.span = (float(x[0]), float(x[-1]))
        self._spline = PchipInterpolator(np.log(x), np.log(y))
        self._slopes = (np.diff(np.log(y)) / np.diff(np.log(x)))[[0, -1]]

    @classmethod
    def read(
        cls, source: PathArg | tuple[Any, Any], x_name: str, y_name: str, sha256: str | None = None
    ) -> "LogLog":
        """From a pair of arrays, or the first two columns of a file."""
        pair = isinstance(source, tuple) and len(source) == 2
        if not (pair or isinstance(source, str | os.PathLike)):
            raise InputError(
                f"A table of {y_name} is a file, or a pair of arrays written ({x_name}, {y_name}); "
                f"got a {type(source).__name__}."
            )
        if isinstance(source, tuple):
            where, (x, y) = f"The table of {y_name}", (np.asarray(c, dtype=float) for c in source)
        else:
            from bayesrsd.readers.tables import numeric_column, read_table

            where, table = str(source), read_table(source, sha256=sha256)
            for message in table.meta.get("reader_warnings", ()):
                logger.warning(message)
            if len(table.colnames) < 2:
                raise InputError(f"{where} needs two columns, {x_name} and {y_name}.")
            x, y = (numeric_column(table, name) for name in table.colnames[:2])
        if x.ndim != 1 or x.shape != y.shape or len(x) < 2:
            raise InputError(f"{where} needs two or more rows of {x_name} and {y_name}.")
        bad = ~(np.isfinite(x + y) & (np.diff(x, prepend=0) > 0) & (y > 0))
        if bad.any():
            row = int(bad.argmax())
            raise InputError(
                f"{where}, row {row + 1}: {x_name} = {x[row]:g}, {y_name} = {y[row]:g}. Both must "
                f"be positive, and {x_name} must increase; mend or remove the row."
            )
        function = cls(x, y)
        function.source = function.source if isinstance(source, tuple) else absolute(source)
        return function

    def __call__(self, x: Array) -> Array:
        x = np.maximum(x, 1e-30)
        inside = np.clip(x, *self.span)
        slope = np.where(x < inside, *self._slopes)
        return np.exp(self._spline(np.log(inside)) + slope * np.log(x / inside))
