"""LAPACK in place and without the GIL, on symmetric matrices kept as packed triangles.

SciPy's Python wrappers hold the GIL, so threads could not factorise side by side. The same
routines, exported for Cython by ``scipy.linalg.cython_lapack``, are called here through ctypes.
Triangles are lower ones, in LAPACK's rectangular full packed (RFP) format.
"""

import ctypes
import math
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from bayesrsd._types import Array

_BLOCK = 200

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
    """The lower triangle of a column-major matrix."""
    n = len(matrix)
    out = np.empty(n * (n + 1) // 2) if out is None else out
    _lapack("dtrttf", "N", "L", n, matrix, _stride(matrix), out)
    return out


def unpack(packed: Array) -> Array:
    """A column-major matrix whose lower triangle is the packed one."""
    n = order(packed)
    out = np.zeros((n, n), order="F")
    _lapack("dtfttr", "N", "L", n, packed, out, _stride(out))
    return out


@cache
def diagonal(n: int) -> Array:
    """Where the diagonal of a packed matrix of order n lies."""
    half, even = (n + 1) // 2, 1 - n % 2
    step = n + even + 1
    return np.concatenate([even + step * np.arange(half), n * (n % 2) + step * np.arange(n // 2)])


def combine(weights: Array, packed: Array) -> Array:
    """``weights @ packed``, in the same BLAS and thread pool as the factorisation."""
    (count, terms), size = weights.shape, packed.shape[1]
    weights, out = np.ascontiguousarray(weights), np.empty((count, size))
    if count == 1:
        _blas("dgemv", "N", size, terms, 1.0, packed, size, weights, 1, 0.0, out, 1)
    else:
        _blas(
            "dgemm", "N", "N", size, count, terms, 1.0, packed, size, weights, terms, 0.0, out, size
        )
    return out


def cholesky(packed: Array) -> Array | None:
    """The column-major lower Cholesky factor, or None if the matrix is not positive definite."""
    factor = unpack(packed)
    return factor if _factorise(factor) and np.isfinite(factor.diagonal()).all() else None


def solve(factor: Array, vectors: Array) -> Array:
    """C⁻¹ applied to each row of ``vectors``, given the Cholesky factor of C."""
    out, n = np.array(vectors, dtype=float, order="C"), len(factor)
    if len(out) > 1:
        _lapack("dpotrs", "L", n, len(out), factor, _stride(factor), out, n)
    else:
        for transpose in "NT":
            _blas("dtrsv", "L", transpose, "N", n, factor, _stride(factor), out, 1)
    return out


def multiply(lower: Array, vectors: Array) -> Array:
    """The symmetric matrix with this lower triangle, applied to each row of ``vectors``."""
    vectors = np.ascontiguousarray(vectors, dtype=float)
    out, n = np.empty_like(vectors), len(lower)
    _blas("dsymm", "L", "L", n, len(out), 1.0, lower, _stride(lower), vectors, n, 0.0, out, n)
    return out


def reflect(reflectors: Array, tau: Array, matrix: Array, side: str, back: bool = False) -> None:
    """Replace a column-major matrix A by QᵀA (side "L") or AQ ("R"), with Q from a raw QR.

    To go ``back``, Q and Qᵀ change places.
    """
    if len(tau):
        work = np.empty(64 * max(matrix.shape) + 8192)
        # dormqr writes to the reflectors while it works, and threads share them.
        reflectors = np.array(reflectors, order="F")
        _lapack(
            "dormqr",
            *(side, "T" if (side == "L") != back else "N", *matrix.shape, len(tau)),
            *(reflectors, len(reflectors), tau, matrix, _stride(matrix), work, len(work)),
        )


def whiten(matrix: Array, factor: Array) -> None:
    """Replace the lower triangle of A by that of L⁻¹AL⁻ᵀ; both are column-major."""
    _lapack("dsygst", 1, "L", len(matrix), matrix, _stride(matrix), factor, _stride(factor))


def _factorise(a: Array) -> bool:
    """Cholesky by halves, in place. OpenBLAS's own gains almost nothing from a second thread."""
    n, stride, h = len(a), _stride(a), len(a) // 16 * 8
    if n <= _BLOCK:
        return _lapack("dpotrf", "L", n, a, stride) == 0
    if not _factorise(a[:h, :h]):
        return False
    _divide(a[h:, :h], a[:h, :h], stride)
    _blas("dsyrk", "L", "N", n - h, h, -1.0, a[h:, :h], stride, 1.0, a[h:, h:], stride)
    return _factorise(a[h:, h:])


def _divide(b: Array, lower: Array, stride: int) -> None:
    """Replace B by B L⁻ᵀ, by halves."""
    (m, n), h = b.shape, len(lower) // 16 * 8
    if n <= _BLOCK:
        _blas("dtrsm", "R", "L", "T", "N", m, n, 1.0, lower, stride, b, stride)
        return
    _divide(b[:, :h], lower[:h, :h], stride)
    _blas("dgemm", "N", "T", m, n - h, h, -1.0, b, stride, lower[h:], stride, 1.0, b[:, h:], stride)
    _divide(b[:, h:], lower[h:, h:], stride)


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


def _call(module: Any, name: str, arguments: tuple[Any, ...]) -> int:
    routine, integer = _routine(module, name)
    pointers: list[Any] = []
    for value in arguments:
        if isinstance(value, np.ndarray):
            if value.dtype != np.float64:
                raise TypeError(f"{name} needs float64, not {value.dtype}")
            pointers.append(ctypes.c_void_p(value.ctypes.data))
        elif isinstance(value, str):
            pointers.append(value.encode())
        else:
            number = ctypes.c_double(value) if isinstance(value, float) else integer(value)
            pointers.append(ctypes.byref(number))
    info = integer(0)
    routine(*pointers, *([ctypes.byref(info)] if module is cython_lapack else []))
    if info.value < 0:
        raise ValueError(f"argument {-info.value} of {name} is invalid")
    return info.value


def _lapack(name: str, *arguments: Any) -> int:
    return _call(cython_lapack, name, arguments)


def _blas(name: str, *arguments: Any) -> None:
    _call(cython_blas, name, arguments)
