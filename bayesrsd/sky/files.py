"""What a mask or a template is read from: a file, a URL or an array."""

import io
import os
import re
import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from bayesrsd.core.errors import InputError
from bayesrsd.core.types import Array
from bayesrsd.io.files import absolute, decode, file_name, locate, read_bytes, reading
from bayesrsd.io.formats import read_fits
from bayesrsd.io.tables import FITS_MAGIC, read_table
from bayesrsd.sky import healpix, mangle
from bayesrsd.sky.coordinates import SYSTEMS, canonical
from bayesrsd.sky.healpix import Moc, SkyMap, card, moc_from_table
from bayesrsd.sky.options import MapOptions

_POSITIONS = re.compile(
    r"\b_?(ra|g?lon|l)(_?(deg|j2000|icrs))?\b.*\b_?(dec?|g?lat|b)(_?(deg|j2000|icrs))?\b", re.I
)
_TEXT_MOC = re.compile(r'\s*(#MOC.*\s*)?(s? ?\d+/[\d\s]|\{\s*"\d+"\s*:)')
_ORDERINGS = {"RING": False, "NEST": True, "NESTED": True, "NUNIQ": True, "RANGE": True}
_FLAGS = {"1": True, "T": True, "TRUE": True, "0": False, "F": False, "FALSE": False}
_SYSTEM_CARDS = ("COORDSYS", "COORD", "COORDS", "COORDTYP", "SKYCOORD", "HPXCOORD", "FRAME")


class MapFile:
    """A file or an array, known by its content. ``role`` is what messages call it.

    Attributes
    ----------
    path
        The absolute path or the URL, and None for an array.
    contents
        The map, the MOC or the polygons.
    coordinates
        Their system, from the user's word and the file's.
    """

    def __init__(self, source: Any, options: MapOptions, role: str) -> None:
        self._options, self._role = options, role
        self.path, self.name, self.warnings = None, "array", list[str]()
        self._header = Table()
        self._spans: Array | None = None
        self.contents: SkyMap | Moc | mangle.Polygons
        if isinstance(source, str | os.PathLike):
            self.path, self.name = absolute(source), file_name(source)
            self.contents = self._read(read_bytes(locate(source, options.sha256)))
        else:
            options.refuse("an array", "column sha256 hdu")
            self.contents = self._from_array(source, f"The {role}")
        self.coordinates = self._coordinates()

    def _read(self, data: bytes) -> SkyMap | Moc | mangle.Polygons:
        o, name = self._options, self.name
        if data.startswith(FITS_MAGIC):
            return self._from_fits(data)
        if data.startswith(b"\x93NUMPY"):
            o.refuse(f"the array in {name}", "hdu")
            with reading(name, "a NumPy array"):
                array = np.load(io.BytesIO(data))
            if array.dtype.names:
                return self._from_table(Table(array))
            o.refuse(f"the array in {name}", "column")
            if o.nested is None:
                self.warnings.append(f"{name} is taken as RING. Set `nested` to false or true.")
            return self._from_array(array, name)
        text = ""
        with suppress(InputError):  # The table's reader names a binary format.
            text = decode(data, name)
        if mangle.is_polygons(text):
            o.refuse(f"the mangle polygons of {name}", "column nested nside hdu")
            return mangle.parse_polygons(text, name)
        if _TEXT_MOC.match(text or data[:200].decode("latin-1")):
            raise InputError(
                f"{name} is a MOC in text or JSON. Convert it to FITS with mocpy: "
                "`MOC.load(path, format).save('moc.fits')`."
            )
        try:
            table = read_table(self.path, sha256=o.sha256, hdu=o.hdu)
        except InputError as error:
            if not text:
                raise
            raise self._unknown() from error
        return self._from_table(table)

    def _from_fits(self, data: bytes) -> SkyMap | Moc | mangle.Polygons:
        o, name = self._options, self.name
        with reading(name, "FITS"), fits.open(io.BytesIO(data)) as file:
            primary = dict(file[0].header)
            image = all(part.is_image for part in file) and any(part.size for part in file)
        if primary.get("PIXTYPE") == "HEALSPARSE":
            o.refuse(f"the HealSparse map {name}", "hdu")
            table, self._spans = _read_healsparse(data, name)
        elif image:
            raise InputError(
                f"{name} is a FITS image, not a HEALPix table. Convert it with reproject's "
                "`reproject_to_healpix`, or if it is HEALPix already with healpy's `write_map`."
            )
        else:
            table = read_fits(data, name, o.hdu)
        table.meta = primary | dict(table.meta) | {"file_name": name}
        self._header = table
        if {"XCAPS", "CMCAPS"} <= {label.upper() for label in table.colnames}:
            o.refuse(f"the mangle polygons of {name}", "nested nside")
            return mangle.from_table(table, name, o.column)
        if card(table, "ORDERING") in ("NUNIQ", "RANGE") or card(table, "MOCVERS"):
            o.refuse(f"the MOC {name}", "column nside")
            self._nested()
            return moc_from_table(table, name, self._coordinates())
        return self._from_table(table)

    def _from_array(self, array: Any, name: str) -> SkyMap:
        nested, nside = bool(self._options.nested), self._options.nside
        if nside and np.ndim(array) == 1 and healpix.index_column(table := Table([array]), nside):
            return healpix.from_table(table, name, column=None, nested=nested, nside=nside)
        return healpix.from_array(array, name, nested=nested, nside=nside)

    def _from_table(self, table: Table) -> SkyMap:
        o, name, self._header = self._options, self.name, table
        with reading(name, "a HEALPix map"):
            stated = int(float(card(table, "NSIDE") or card(table, "HPXNSIDE") or 0))
        if stated and o.nside not in (None, stated):
            raise InputError(f"{name} says NSIDE = {stated}, but `nside` is {o.nside}. Remove it.")
        nside = stated or o.nside
        if not (nside or self._orderings()):
            if _POSITIONS.search(" ".join(table.colnames)):
                raise InputError(
                    f"{name} is a catalogue of positions, not a {self._role}. If they are random "
                    "points, give them as `randoms`, in place of the mask and the selection."
                )
            whole = np.sqrt(table.columns[0].size / 12).is_integer() if table.columns else False
            if not (whole or (table.columns and healpix.index_column(table, None))):
                raise self._unknown()
        found = healpix.from_table(table, name, column=o.column, nested=self._nested(), nside=nside)
        return replace(found, spans=self._spans)

    def _unknown(self) -> InputError:
        return InputError(
            f"{self.name} is neither a HEALPix map, a MOC nor mangle polygons. If it lists pixels, "
            "set `nside` and `nested`. Convert mangle's other formats with `poly2poly -op`, and "
            "DS9 regions with mocpy's `MOC.from_astropy_regions`."
        )

    def _orderings(self) -> dict[str, bool]:
        """Whether it is NESTED, by each card that says, and by the name of its column of pixels."""
        said = {}
        for key in map(str.upper, self._header.meta):
            value = card(self._header, key)
            if re.fullmatch(r"(HPX?_?|PIX)?(ORDER(ING)?|SCHEME)", key) and value in _ORDERINGS:
                said[f"{key} = {value}"] = _ORDERINGS[value]
            elif re.fullmatch(r"(HPX?|IS|PIX)?_?(NEST(ED)?|RING)", key) and value in _FLAGS:
                said[f"{key} = {value}"] = _FLAGS[value] == ("NEST" in key)
        index = healpix.index_column(self._header, None) if self._header.columns else None
        if index and (word := re.search("nest|ring", index, re.I)):
            said[f"the column {index}"] = word[0].lower() == "nest"
        return said

    def _nested(self) -> bool:
        given, said = self._options.nested, self._orderings()
        if len(stated := set(said.values())) > 1:
            raise InputError(f"{self.name} gives two orderings: {' and '.join(said)}. Mend it.")
        if not stated and given is None:
            raise InputError(
                f"{self.name} does not say whether it is RING or NESTED. Set `nested` to true or "
                "false."
            )
        if stated and given not in (None, *stated):
            raise InputError(
                f"{self.name} says that its ordering is {'RING' if given else 'NESTED'}, which "
                f"`nested` = {str(given).lower()} contradicts (see {', '.join(said)}). Remove "
                "`nested`."
            )
        return bool(any(stated) or given)

    def _coordinates(self) -> str:
        given, stated = self._options.coordinates, None
        given = None if given is None else canonical(given)
        for key in reversed(_SYSTEM_CARDS):
            with suppress(InputError):  # With no known word, the user is asked for `coordinates`.
                stated = canonical(card(self._header, key))
        # COORDSYS gives no equinox, so B1950 refines it unless another card says otherwise.
        older = {"icrs": "b1950", "ecliptic": "ecliptic_b1950"}.get(stated or "", stated)
        equinox = card(self._header, "EQUINOX") or card(self._header, "RADESYS")
        if re.match(r"B?1950|FK4", equinox) or (not equinox and given == older):
            stated = older
        if given and stated and given != stated:
            raise InputError(
                f"{self.name} says that it is in {stated} coordinates (its COORDSYS card and any "
                f"equinox), but `coordinates` is {given!r}. Remove that, or correct the header."
            )
        if system := given or stated:
            return system
        raise InputError(
            f"The {self._role} {self.name} does not say what coordinates it is in. Set "
            f"`coordinates` to one of: {', '.join(SYSTEMS)}."
        )


def _read_healsparse(data: bytes, name: str) -> tuple[Table, Array]:
    """The valid pixels of a HealSparse map and their values, with the `SkyMap.spans` of a fine one.

    Any bit of a wide mask counts.
    """
    try:
        from healsparse import HealSparseMap
    except ImportError as error:
        raise InputError(
            f"{name} is a HealSparse map, which needs `pip install healsparse`. Or have it "
            'written with `format="healpix"`.'
        ) from error
    with reading(name, "a HealSparse map"), tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "map.fits")).write_bytes(data)  # The library takes only a path.
        sparse = HealSparseMap.read(str(path))
        size = (sparse.nside_sparse // sparse.nside_coverage) ** 2
        children, parts = max(sparse.nside_sparse // healpix.MAX_NSIDE, 1) ** 2, []
        starts = size * np.flatnonzero(sparse.coverage_mask)
        for block in np.array_split(starts, 1 + min(len(starts) * size // 2**20, len(starts))):
            pixels = (block[:, None] + np.arange(size)).ravel()
            valid = sparse.get_values_pix(pixels, valid_mask=True)
            values = valid if sparse.is_wide_mask_map else sparse.get_values_pix(pixels)
            new = pixels % min(children, size) == 0
            new[1:] |= values[1:] != values[:-1]
            spans, new = np.diff(np.flatnonzero(new), append=len(new)), np.flatnonzero(new)
            parts.append([x[valid[new]] for x in (pixels[new], values[new], spans)])
        pixels, values, spans = map(np.concatenate, zip(*parts, strict=True))
    table = Table(values if values.dtype.names else {"value": values}, copy=False)
    table.add_column(pixels, name="PIXEL", index=0, copy=False)
    table.meta = {"NSIDE": sparse.nside_sparse, "ORDERING": "NESTED"}
    return table, spans
