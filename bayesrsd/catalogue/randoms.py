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

from bayesrsd.catalogue.excerpt import Excerpt, extended
from bayesrsd.catalogue.galaxies import Catalogue, column_keys, source_of, stamp
from bayesrsd.catalogue.mistakes import of_angles, of_weights
from bayesrsd.catalogue.options import RandomColumns, Weight, as_list, factors
from bayesrsd.catalogue.rows import Rows, reader_options
from bayesrsd.core.errors import InputError, RunError
from bayesrsd.core.inputs import Editable
from bayesrsd.core.options import takes
from bayesrsd.core.types import Array
from bayesrsd.cosmology.background import RestFrame
from bayesrsd.io.columns import find_column, name_key, split_label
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
        A column, or several, naming the sub-regions within which the randoms' redshifts were drawn
        from the galaxies'. With the ``desi`` preset it is ``PHOTSYS``, if there is one.
    density
        For a survey with no galaxies: their mean n̄ in (h/Mpc)³, over the volume that is analysed.
    **options
        As for `Catalogue`.
    """

    _options = RandomColumns()
    _theirs: Weight | None = None
    _inherited: Collection[str] = ()
    _shared: Collection[str] = ()
    _elements: Collection[str] = ()
    _chunks: Iterable[Chunk] | None = None
    _excerpt: Excerpt | None = None

    @takes(RandomColumns)
    def __init__(self, source: Any, **options: Any) -> None:
        self.given = RandomColumns(**options)
        if isinstance(source, Catalogue) and options.keys() - {"density"}:
            raise InputError(f"These randoms are already read; give {', '.join(options)} there.")
        self._files = expand(source)
        self.source = source_of(self._files)
        if self.source:  # They are read later, perhaps from another working directory.
            self._files = expand(self.source)
        more = f" and {len(self._files) - 1} more" if self._files[1:] else ""
        self._names = list(map(file_name, self._files)) if self.source else ["arrays of randoms"]
        self.name = self._names[0] + more

    def __repr__(self) -> str:
        return f"<Randoms {self.name}>"

    def beside(self, catalogue: Catalogue | None) -> Self:
        """A copy that is read as this catalogue was, if there is one."""
        own = {k: v for k, v in vars(self.given).items() if v not in (None, ())}
        other, options = copy.copy(self), self.given
        other._chunks = None if self._files else self._chunks
        if catalogue is not None:
            lent = catalogue.given.lent({"preset": catalogue.given.preset} | own)
            options, other._inherited = RandomColumns(**lent), catalogue.options.inherited(own)
            other._theirs = catalogue.given.weight if self.given.weight is None else None
            other._shared = column_keys(catalogue)
            other._elements = [name for name in catalogue.cuts if split_label(name)[1].isdecimal()]
        if not all(isinstance(file, Catalogue) for file in self._files):
            other._options = RandomColumns(**options.completed(randoms=True))
        return other

    def chunks(self) -> Iterator[Chunk]:
        """The usable rows, some at a time."""
        return (x for x, *_ in self._read()) if self._chunks is None else iter(self._chunks)

    def _read(self) -> Iterator[tuple[Chunk, int, Table, Array]]:
        """Each chunk, the number of its file, the table that it is from, and its rows there."""
        for i, file in enumerate(self._files):
            if isinstance(x := file, Catalogue):
                chunk = Chunk(x.directions, x.cz, x.frame, x.weights, None, Counter(x.counts), [])
                yield chunk, i, Table({"row": (rows := np.arange(len(x)))}), rows
                continue
            options = reader_options(self._options, self._shared)
            options["expect"] += self._elements
            for table in read_chunks(file, **options):
                table.meta.setdefault("file_name", self.name)
                chunk, rows = self._chunk(table)
                yield chunk, i, table, rows

    def _chunk(self, table: Table) -> tuple[Chunk, Array]:
        present, options = set(map(name_key, table.colnames)), self._options
        theirs = {name_key(x) for part in factors(self._theirs) for x in part}
        if inherits := self._theirs is not None and present >= theirs:
            options = replace(options, weight=self._theirs)
        rows, labels = Rows(table, options, self._inherited), None
        index = table.meta["rows_before"] + rows.index
        of_angles(rows.lon, rows.lat, index, assumed=False, name=rows.name)
        warnings = [*table.meta.get("reader_warnings", []), *rows.warnings]
        if not inherits:  # The catalogue has said all there is to say of its own choice.
            warnings += of_weights(table, options.weight, name=self.name)
        for column in _shuffled_within(options, present):
            cells = np.asarray(table[find_column(table, column)])[rows.index]
            labels = cells if labels is None else labels.astype(str) + " " + cells.astype(str)
        account = Counter(rows.counts), warnings
        return Chunk(
            rows.directions, rows.cz, rows.frame, rows.weights, labels, *account
        ), rows.index


def _shuffled_within(options: RandomColumns, present: Collection[str]) -> list[str]:
    usual = ["PHOTSYS"] if options.preset == "desi" and "photsys" in present else []
    return as_list(options.shuffled_within or usual)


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

    def noting() -> Iterator[Chunk]:
        other._excerpt = None
        for chunk, file, table, rows in randoms._read():
            named = _shuffled_within(randoms._options, set(map(name_key, table.colnames)))
            labels = np.zeros(len(rows), str) if chunk.labels is None else chunk.labels
            arrays = chunk.directions, chunk.cz, chunk.weights, labels, np.full(len(rows), file)
            new = Excerpt(1.0, *arrays, {}, chunk.frame, named, randoms._names)
            other._excerpt = extended(other._excerpt, new, table, rows)
            yield chunk

    if randoms._chunks is None:
        other._chunks = _Spool(noting(), _Unchanged(randoms) if randoms.source else None)
        other._files = randoms._files if randoms.source else []
    return other


def excerpt_of(randoms: Randoms) -> Excerpt:
    """Of randoms that have rows."""
    excerpt = read_once(randoms)._excerpt
    assert excerpt is not None
    return excerpt
