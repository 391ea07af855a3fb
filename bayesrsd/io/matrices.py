"""A square matrix in a file."""

import io
import itertools
import math
import re

import numpy as np

from bayesrsd.core.types import Array, PathArg
from bayesrsd.io.columns import to_number
from bayesrsd.io.files import decode, file_name, read_bytes, reading
from bayesrsd.io.tables import FITS_MAGIC

_CELL = re.compile(r"""[^\s,;|"']+""")


def read_matrix(path: PathArg) -> Array:
    """From NumPy's formats, a FITS image or text. What is not square keeps its own shape.

    Text has the elements in order, in lines of any length. Their number n × n may follow n.
    """
    data, name = read_bytes(path), file_name(path)
    if data.startswith(FITS_MAGIC):
        from astropy.io import fits

        with reading(name, "a FITS image"):
            return np.asarray(fits.getdata(io.BytesIO(data)), float)
    if data.startswith((b"\x93NUMPY", b"PK")):
        with reading(name, "one NumPy array"):
            found = np.load(io.BytesIO(data), allow_pickle=False)
            (array,) = [found] if isinstance(found, np.ndarray) else found.values()
            return np.asarray(array, float)
    text = re.sub(r"(?m)(^|\s)#.*", "", decode(data, name))
    text = text.replace(",", ".") if re.search(r"[;\t].*\d,\d", text[:2000]) else text
    lines = list(
        itertools.dropwhile(_is_heading, filter(None, map(_CELL.findall, text.split("\n"))))
    )
    numbers = np.array([cell for line in lines for cell in line], float)
    side = math.isqrt(len(numbers))
    if len(numbers) == side**2 or (len(numbers) == side**2 + 1 and numbers[0] == side):
        return numbers[len(numbers) - side**2 :].reshape(side, side)
    return numbers if len(numbers) % len(lines) else numbers.reshape(len(lines), -1)


def _is_heading(cells: list[str]) -> bool:
    return 2 * sum(to_number(cell) is None for cell in cells) >= len(cells)
