"""Random points that trace where a survey could have seen galaxies."""

import copy
import os
import pickle
import tempfile
import weakref
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from astropy.table import Table

from bayesrsd.catalogue.galaxies import Catalogue, source_of, stamp
from bayesrsd.catalogue.mistakes import of_angles
from bayesrsd.catalogue.options import RandomColumns, Weight
from bayesrsd.catalogue.rows import Rows, factors, reader_options
from bayesrsd.core.errors import InputError, RunError
from bayesrsd.core.inputs import Editable
from bayesrsd.core.options import takes
from bayesrsd.core.types import Array
from bayesrsd.cosmology.background import RestFrame, as_frame
from bayesrsd.io.columns import find_column, name_key, numeric_column
from bayesrsd.io.files import file_name
from bayesrsd.io.tables import expand, read_chunks

_IN_MEMORY = 4  # chunks


class Chunk(NamedTuple):
    """Some randoms, the label of the area that each was shuffled within, and an account of rows."""

    directions: Array
    cz: Array
    frame: RestFrame
    weights: Array
    labels: Array | None
    counts: Counter[str]
    warnings: list[str]


class _Spool:
    """Copies of the chunks: the first few in memory, and the rest in a temporary file.

    If they are that many, any ``stand_in`` is pickled in their place.
    """

    def __init__(self, chunks: Iterable[Chunk], stand_in: Iterable[Chunk] | None = None) -> None:
        self._stand_in = stand_in
        self._held: list[bytes] = []
        self._places: list[tuple[int, int]] = []
        for content in map(pickle.dumps, chunks):
            if len(self._held) < _IN_MEMORY:
                self._held.append(content)
            else:
                self._write(content)

    def __iter__(self) -> Iterator[Chunk]:
        yield from map(pickle.loads, self._held)
        for size, start in self._places:  # Threads and forks share the file, so none may seek.
            yield pickle.loads(os.pread(self._file.fileno(), size, start))

    def __reduce__(self) -> tuple[Any, ...]:
        if self._places and self._stand_in:
            return copy.copy, (self._stand_in,)
        return _Spool, (list(self),)

    def _write(self, content: bytes) -> None:
        try:
            if not self._places:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            self._places.append((len(content), self._file.tell()))
            self._file.write(content)
            self._file.flush()
        except OSError as error:
            raise RunError(
                f"A copy of the randoms cannot be kept in a temporary file: {error.strerror}. "
                "Point TMPDIR at a folder with more room."
            ) from error


class Randoms(Editable):
    """Randoms, which stand in for a mask and a selection function. A likelihood reads them once.

    They take their columns, coordinates, frame and preset from the survey's catalogue, and its
    weight columns if they have them, unless you give others.

    Parameters
    ----------
    source
        A file, a list or pattern of files, a table, or a `Catalogue`.
    shuffled_within
        A column that names the sub-regions within which the randoms' redshifts were drawn from the
        galaxies'. With the ``desi`` preset it is ``PHOTSYS``, where there is such a column.
    **options
        As for `Catalogue`.
    """

    _options: RandomColumns
    _theirs: Weight | None
    _chunks: Iterable[Chunk] | None = None

    @takes(RandomColumns)
    def __init__(self, source: Any, **options: Any) -> None:
        self.given = RandomColumns(**options)
        if isinstance(source, Catalogue) and options:
            raise InputError(f"These randoms are already read; give {', '.join(options)} there.")
        self._files = expand(source)
        self.source = source_of(self._files)
        if self.source:  # They are read later, perhaps from another working directory.
            self._files = expand(self.source)
        more = f" and {len(self._files) - 1} more" if self._files[1:] else ""
        self.name = file_name(self._files[0]) + more if self.source else "arrays of randoms"

    def __repr__(self) -> str:
        return f"<Randoms {self.name}>"

    def beside(self, catalogue: Catalogue) -> Self:
        """A copy that is read as this catalogue was."""
        own = {k: v for k, v in vars(self.given).items() if v not in (None, ())}
        options = RandomColumns(**catalogue.given.lent({"preset": catalogue.given.preset} | own))
        other = copy.copy(self)
        other._options = RandomColumns(**options.completed(randoms=True))
        other._chunks = None if self._files else self._chunks
        other._theirs = catalogue.given.weight if self.given.weight is None else None
        return other

    def chunks(self) -> Iterator[Chunk]:
        """The usable rows, some at a time."""
        if self._chunks is not None:
            yield from self._chunks
            return
        theirs = [name_key(x) for part in factors(self._theirs) for x in part]
        for file in self._files:
            if isinstance(x := file, Catalogue):
                yield Chunk(x.directions, x.cz, x.frame, x.weights, None, Counter(x.counts), [])
                continue
            for table in read_chunks(file, **reader_options(self._options, theirs)):
                table.meta.setdefault("file_name", self.name)
                yield self._chunk(table, theirs)

    def _chunk(self, table: Table, theirs: Collection[str]) -> Chunk:
        """``theirs`` holds the keys of the catalogue's columns of weights."""
        present, options = set(map(name_key, table.colnames)), self._options
        warnings = list(table.meta.get("reader_warnings", []))
        if self._theirs is not None and present.issuperset(theirs):
            options = replace(options, weight=self._theirs)
        unused = options.weight is None and "weight" in present
        if unused and (numeric_column(table, "weight") != 1).any():
            warnings.append(
                f"{self.name} has weights that are not being used. Name them in the randoms' "
                "`weight`, or set it to []."
            )
        rows, labels = Rows(table, options), None
        index = table.meta["rows_before"] + rows.index
        of_angles(rows.lon, rows.lat, index, assumed=False, name=rows.name)
        usual = "PHOTSYS" if options.preset == "desi" and "photsys" in present else None
        if column := options.shuffled_within or usual:
            labels = np.asarray(table[find_column(table, column)])[rows.index]
        frame, account = as_frame(options.frame), (Counter(rows.counts), warnings + rows.warnings)
        return Chunk(rows.directions, rows.cz, frame, rows.weights, labels, *account)


class _Unchanged:
    """Randoms read from their files again, provided that those are as they were."""

    def __init__(self, randoms: Randoms) -> None:
        self._randoms, self._stamps = copy.copy(randoms), list(map(stamp, randoms._files))

    def __iter__(self) -> Iterator[Chunk]:
        if list(map(stamp, self._randoms._files)) != self._stamps:
            raise InputError(f"{self._randoms.name} has changed or gone. Make a new likelihood.")
        return self._randoms.chunks()


def read_once(randoms: Randoms) -> Randoms:
    """A copy that holds its rows, and so no longer depends on the user's files or tables."""
    other = copy.copy(randoms)
    if randoms._chunks is None:
        other._chunks = _Spool(randoms.chunks(), _Unchanged(randoms) if randoms.source else None)
        other._files = randoms._files if randoms.source else []
    return other
