"""LAPACK in place and without the GIL, on symmetric matrices kept as packed triangles.

SciPy's Python wrappers hold the GIL, so threads could not factorise side by side. The same
routines, exported for Cython by ``scipy.linalg.cython_lapack``, are called here through ctypes.
Triangles are lower ones, in LAPACK's rectangular full packed (RFP) format. Vectors are rows.
"""

import ctypes
import math
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import cython_blas, cython_lapack

from bayesrsd.core.types import Array

_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def order(packed: Array) -> int:
    """The order of a packed matrix."""
    return math.isqrt(2 * packed.shape[-1])


def pack(matrix: Array, out: Array | None = None) -> Array:
    """The lower triangle of a column-major matrix, in the precision of ``out``."""
    n = len(matrix)
    out = np.empty(n * (n + 1) // 2) if out is None else out
    matrix = np.asarray(matrix, out.dtype)
    _lapack("?trttf", "N", "L", n, matrix, _stride(matrix), out)
    return out


def unpack(packed: Array, out: Array | None = None) -> Array:
    """A column-major matrix whose lower triangle is the packed one."""
    n = order(packed)
    out = np.zeros((n, n), order="F") if out is None else out
    _lapack("?tfttr", "N", "L", n, packed, out, _stride(out))
    return out


@cache
def diagonal(n: int) -> Array:
    """Where the diagonal of a packed matrix of order n lies."""
    half, even = (n + 1) // 2, 1 - n % 2
    step = n + even + 1
    return np.concatenate([even + step * np.arange(half), n * (n % 2) + step * np.arange(n // 2)])


def combine(weights: Array, packed: Array, out: Array) -> Array:
    """Add ``weights @ packed`` to ``out``, in the BLAS and the threads that will factorise it."""
    (count, terms), n = weights.shape, packed.shape[1]
    w = np.ascontiguousarray(weights, packed.dtype)
    if count == 1:
        _blas("?gemv", "N", n, terms, 1.0, packed, n, w, 1, 1.0, out, 1)
    else:
        _blas("?gemm", "N", "N", n, count, terms, 1.0, packed, n, w, terms, 1.0, out, n)
    return out


def cholesky(packed: Array) -> Array | None:
    """Replace C by its Cholesky factor L, in its own precision; None if it has none."""
    n = order(packed)
    failed = _lapack("?pftrf", "N", "L", n, packed)
    return None if failed or not np.isfinite(packed[diagonal(n)]).all() else packed


def log_det(factor: Array) -> float:
    """ln det C, from L."""
    return float(2 * np.log(factor[diagonal(order(factor))], dtype=float).sum())


def divide(factor: Array, vectors: Array, steps: str = "N") -> Array:
    """L⁻¹ ("N") or L⁻ᵀ ("T") applied to each vector, for each of the ``steps``."""
    out = np.array(vectors, dtype=factor.dtype, order="C")
    count, n = out.shape
    for step in steps:
        _lapack("?tfsm", "N", "L", "L", step, "N", n, count, 1.0, factor, out, n)
    return np.asarray(out, dtype=float)


def multiply(packed: Array, vectors: Array) -> Array:
    """The triangle itself, applied to each vector."""
    out, n = np.array(vectors, dtype=packed.dtype, order="C"), order(packed)
    count, half, even = len(out), (n + 1) // 2, 1 - n % 2
    # The first half of the columns, with the transpose of the last corner in the room above them.
    whole, rows, rest = packed.reshape(half, -1).T, n + even, n - half
    below, corner, second = whole[even + half :], whole[:, 1 - even :], out[:, half:]
    _blas("?trmm", "L", "U", "T", "N", rest, count, 1.0, corner, rows, second, n)
    _blas("?gemm", "N", "N", rest, count, half, 1.0, below, rows, out, n, 1.0, second, n)
    _blas("?trmm", "L", "L", "N", "N", half, count, 1.0, whole[even:], rows, out, n)
    return out


def within(packed: Array, bases: Sequence[Array]) -> list[Array]:
    """B C Bᵀ for each matrix B of vectors, where C is symmetric."""
    rows = np.vstack(bases)
    halves = multiply(packed, rows) - rows * packed[diagonal(order(packed))] / 2
    images = np.split(halves, np.cumsum([len(basis) for basis in bases])[:-1])
    return [(x := b @ image.T) + x.T for b, image in zip(bases, images, strict=True)]


def inverse(factor: Array, precision: DTypeLike) -> Array:
    """The whole of C⁻¹, from L."""
    _lapack("?pftri", "N", "L", order(factor), packed := factor.copy())
    lower = unpack(packed).astype(precision)
    return lower + np.tril(lower, -1).T


def sandwich(outer: Array, packed: Array) -> Array:
    """A C A for a whole symmetric A, in its precision."""
    lower = packed.astype(outer.dtype)
    lower[diagonal(len(outer))] /= 2
    half = outer @ multiply(lower, outer).T
    return half + half.T


def half_traces(symmetric: Array, packed: Sequence[Array]) -> Array:
    """½ tr A C for a whole A, and for each C."""
    own = pack(symmetric.T, np.empty(len(packed[0]), packed[0].dtype))
    own[diagonal(len(symmetric))] /= 2
    return np.array([each @ own for each in packed])


def subtract_pairs(matrix: Array, left: Array, right: Array) -> None:
    """Take uvᵀ + vuᵀ from a column-major lower triangle, for each pair of vectors u and v."""
    n, (u, v) = len(matrix), map(np.ascontiguousarray, (left, right))
    _blas("dsyr2k", "L", "N", n, len(u), -1.0, u, n, v, n, 1.0, matrix, _stride(matrix))


def whiten(matrix: Array, factor: Array) -> None:
    """Replace the lower triangle of A by that of L⁻¹AL⁻ᵀ; both are column-major."""
    _lapack("dsygst", 1, "L", len(matrix), matrix, _stride(matrix), factor, _stride(factor))


def _stride(matrix: Array) -> int:
    if len(matrix) > 1 and matrix.strides[0] != matrix.itemsize:
        raise ValueError("LAPACK needs a column-major matrix")
    return max(matrix.strides[1] // matrix.itemsize, len(matrix))


@cache
def _routine(module: Any, name: str) -> tuple[Any, Any]:
    """A routine, and the C type of its integers."""
    capsule = module.__pyx_capi__[name]
    signature = _name(capsule)
    integer = ctypes.c_int64 if b"64" in signature else ctypes.c_int
    return ctypes.CFUNCTYPE(None)(_pointer(capsule, signature)), integer


def _call(module: Any, name: str, *arguments: Any) -> int:
    """A "?" in the name stands for the precision of the arrays."""
    kinds = {value.dtype.char for value in arguments if isinstance(value, np.ndarray)}
    name = name.replace("?", "s" if "f" in kinds else "d")
    if kinds != {"f" if name[0] == "s" else "d"}:
        raise TypeError(f"{name} was given an array of the wrong precision")
    routine, integer = _routine(module, name)
    real = ctypes.c_float if name[0] == "s" else ctypes.c_double
    pointers: list[Any] = []
    for value in arguments:
        if isinstance(value, np.ndarray):
            pointers.append(ctypes.c_void_p(value.ctypes.data))
        elif isinstance(value, str):
            pointers.append(value.encode())
        else:
            number = real(value) if isinstance(value, float) else integer(value)
            pointers.append(ctypes.byref(number))
    info = integer(0)  # A routine that has no such last argument never sees it.
    routine(*pointers, ctypes.byref(info))
    if info.value < 0:
        raise ValueError(f"argument {-info.value} of {name} is invalid")
    return info.value


_lapack, _blas = partial(_call, cython_lapack), partial(_call, cython_blas)
