"""How to read a catalogue or its randoms, apart from the libraries that do it, which are slow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from bayesrsd.core.errors import InputError, choose
from bayesrsd.core.options import Positive, validate
from bayesrsd.core.types import PathArg
from bayesrsd.cosmology.background import RestFrame

Weight: TypeAlias = str | Sequence[str | Sequence[str]]

MOCK = "bayesrsd_mock"
"""Under this, the ``meta`` of one of our mocks says how to read it."""

KINDS = ("modulus", "log_distance_ratio", "velocity")
"""The forms in which a measured distance can be given."""

_PLACE = {"lon": "RA", "lat": "DEC", "z": "Z", "coordinates": "icrs", "frame": "heliocentric"}
_EBOSS = ["WEIGHT_SYSTOT", "WEIGHT_CP", "WEIGHT_NOZ"]

# The weight of a galaxy, and of a random.
_PRESETS: dict[str, tuple[Weight, Weight]] = {
    "desi": ("WEIGHT", "WEIGHT"),
    "eboss": (_EBOSS, _EBOSS),
    "boss": (["WEIGHT_SYSTOT", ["WEIGHT_NOZ", "WEIGHT_CP"]], []),
}


def as_list(names: str | Sequence[str]) -> list[str]:
    """One column name or several, as a list."""
    return list(names) if isinstance(names, list | tuple) else [names]  # type: ignore[list-item]


def factors(weight: Any) -> list[list[str]]:
    """The columns of each factor of a weight."""
    return [] if weight is None else [as_list(factor) for factor in as_list(weight)]


@dataclass(frozen=True, kw_only=True)
class Places:
    """How to read a table's positions and redshifts: see `Catalogue`."""

    lon: str | Sequence[str] | None = None
    lat: str | Sequence[str] | None = None
    cz: str | None = None
    z: str | None = None
    coordinates: str | None = None
    frame: RestFrame | None = None
    cuts: (
        Mapping[str, Mapping[str, int | float | str | bool | Sequence[int | float | str] | None]]
        | None
    ) = None
    missing: float | str | Sequence[float | str] = ()
    angle_unit: str | None = None
    redshift_unit: str | None = None
    sha256: str | None = None
    names: Sequence[str] | None = None
    hdu: int | str | None = None
    format: str | None = None
    delimiter: str | None = None
    readme: PathArg | None = None
    readme_sha256: str | None = None


@dataclass(frozen=True, kw_only=True)
class Columns(Places):
    """How to read a catalogue: see `Catalogue`."""

    weight: Weight | None = None
    preset: Literal["desi", "eboss", "boss"] | None = None
    flux: str | None = None
    magnitude: str | None = None

    def lent(self, own: Mapping[str, Any]) -> dict[str, Any]:
        """Another table's ``own`` options, with these for its position and redshift by default."""
        names = ["lon", "lat", "coordinates", "frame", "angle_unit", "missing"]
        names += [] if own.keys() & {"cz", "z"} else ["cz", "z", "redshift_unit"]
        return {name: getattr(self, name) for name in names} | dict(own)

    def inherited(self, own: Mapping[str, Any]) -> set[str]:
        """Those of the options `lent` that the other table's own columns may well contradict."""
        renamed = any(own.get(key, vars(self)[key]) != vars(self)[key] for key in ("lon", "lat"))
        return ({"frame", "coordinates"} if renamed else {"frame"}) - own.keys()

    def completed(self, randoms: bool = False) -> dict[str, Any]:
        """The fields, with the preset's values for those that were not given."""
        own = dict(vars(self))
        if self.preset is not None:
            weight = _PRESETS[choose("preset", self.preset, _PRESETS)][randoms]
            preset = _PLACE | {"weight": weight} | ({} if self.cz is None else {"z": None})
            own |= {key: value for key, value in preset.items() if own[key] is None}
        return _whole(own, ", or give a `preset`")


def _whole(options: dict[str, Any], otherwise: str = "") -> dict[str, Any]:
    for key in ("lon", "lat", "coordinates", "frame"):
        if options[key] is None:
            frames = " (heliocentric, cmb or local_group)" if key == "frame" else ""
            raise InputError(
                f"{key}: missing, and it has no default. Add it{frames}{otherwise}; "
                "`bayesrsd init` shows how."
            )
    if (options["cz"] is None) == (options["z"] is None):
        raise InputError("A catalogue needs exactly one of `cz` (in km/s) and `z`.")
    return options


@dataclass(frozen=True, kw_only=True)
class RandomColumns(Columns):
    """How to read randoms: see `Randoms`."""

    shuffled_within: str | Sequence[str] | None = None
    density: Positive | None = None

    def __post_init__(self) -> None:
        validate(self)


@dataclass(frozen=True, kw_only=True)
class DistanceColumns(Places):
    """How to read measured distances: see `Distances`."""

    modulus: str | None = None
    log_distance_ratio: str | None = None
    velocity: str | None = None
    planned: str | None = None
    error: str | None = None
    covariance: Any = None
    name: str | None = None

    def places(self) -> Columns:
        return Columns(**_whole({key: vars(self)[key] for key in vars(Places())}))

    def kind(self) -> str:
        """Which measurement is given. Options that are incomplete are refused."""
        given = [kind for kind in KINDS if getattr(self, kind) is not None]
        given += [] if self.planned is None else [choose("kind of distance", self.planned, KINDS)]
        if len(given) != 1:
            raise InputError(
                f"Distances need exactly one of the columns {', '.join(KINDS)}. For a forecast, "
                "`planned` can name one in its place."
            )
        if (self.error is None) == (self.covariance is None):
            raise InputError("Distances need either an `error` or a `covariance`; not both.")
        self.places()
        return given[0]
