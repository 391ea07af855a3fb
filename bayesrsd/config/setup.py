"""From a config file to a survey, a likelihood and priors.

The slow imports wait until the config has been found sound.
"""

import contextlib
import functools
import operator
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayesrsd._types import PathArg
from bayesrsd.config import schema
from bayesrsd.errors import InputError
from bayesrsd.inference.priors import ParameterSpace, Priors
from bayesrsd.spectra.analytic import CDM, BrokenPowerLaw, PowerLaw
from bayesrsd.spectra.bands import Bands
from bayesrsd.spectra.base import Spectrum, model_parameters
from bayesrsd.spectra.boltzmann import CAMB
from bayesrsd.spectra.custom import Tabulated

if TYPE_CHECKING:
    from bayesrsd.likelihood.core import Likelihood
    from bayesrsd.survey.survey import Survey

_SPECTRA: dict[str, Any] = {s.kind: s for s in (CDM, PowerLaw, BrokenPowerLaw, Tabulated, CAMB)}


class Setup:
    """What a config describes.

    Attributes
    ----------
    survey, priors, likelihood
        The likelihood is made on first use.
    sampling
        The ``[sampler]`` table, as keyword arguments of `sample`.
    """

    def __init__(self, path: PathArg) -> None:
        self._path = Path(path)
        self._config = config = schema.read_config(self._path)
        analysis = config.analysis
        with self._naming("spectrum"):
            if getattr(config.spectrum, "values", None) is not None:
                raise InputError("`values` is for the base of bands. Fix a parameter in [priors].")
            self._spectrum = _spectrum(config.spectrum).for_survey(analysis.r_max, analysis.k_max)
        with self._naming("priors"):
            self.priors = self._priors()
            ParameterSpace(model_parameters(self._spectrum, analysis.sigma_v), self.priors)
        self.sampling = {"sampler": config.sampler.name, **config.sampler.arguments("name")}
        self.survey = self._survey()

    @functools.cached_property
    def likelihood(self) -> "Likelihood":
        return self._likelihood()

    def __repr__(self) -> str:
        return f"<Setup from {self._path}: {self.survey!r}, {self._spectrum!r}, {self.priors!r}>"

    @contextlib.contextmanager
    def _naming(self, table: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            where = f"[{table}] " if table else ""
            raise InputError(
                f"{self._path}: {where}{str(error).removeprefix('Priors: ')}"
            ) from None

    def _priors(self) -> Priors:
        own = dict(self._config.priors)
        file = own.pop("file", None if own else "default")
        if file is None:
            return Priors(**own)
        if not isinstance(file, str):
            raise InputError(f'`file` is a path, or "default"; got {file!r}.')
        if file == "default":
            start = Priors.default(self._spectrum.kind)
        else:
            start = Priors.from_file(schema.locate(file, self._path.parent))
        # `f` in the config sets every band, even those that the file names one by one.
        return (
            Priors(**{n: p for n, p in start.items() if not ("f" in own and n[:2] == "f_")}) | own
        )

    def _survey(self) -> "Survey":
        from bayesrsd.survey import selection
        from bayesrsd.survey.catalogue import Catalogue
        from bayesrsd.survey.mask import Mask
        from bayesrsd.survey.survey import Survey

        config = self._config
        kinds: dict[str, Any] = {
            "double_power_law": selection.DoublePowerLaw,
            "pscz": lambda: selection.PSCZ,
            "table": selection.TabulatedSelection,
            "fit": selection.FittedSelection,
        }
        with self._naming("catalogue"):
            catalogue = _make(Catalogue, config.catalogue)
        with self._naming("mask"):
            masks = [_make(Mask, table) for table in config.mask] or [Mask()]
            mask = functools.reduce(operator.mul, masks)
        with self._naming("selection"):
            return Survey(catalogue, mask, _make(kinds[config.selection.kind], config.selection))

    def _likelihood(self, **changes: Any) -> "Likelihood":
        from bayesrsd.likelihood.core import Likelihood
        from bayesrsd.survey.bias import Bias, LuminosityBias

        options = self._config.analysis.arguments() | changes
        with self._naming(""):
            if bias := options.get("bias"):
                options["bias"] = (Bias if "r" in bias else LuminosityBias)(**bias)
            if isinstance(options.get("weight_power"), dict):
                options["weight_power"] = functools.partial(CDM(), **options["weight_power"])
            likelihood = Likelihood(self.survey, self._spectrum, **options)
        likelihood._source = source = self._config.arguments(
            "priors", "sampler", "versions", "check"
        )
        for name in ("selection", "spectrum"):
            source[name] = getattr(self._config, name).model_dump(exclude_none=True)
        if isinstance(self._spectrum, Bands):
            source["spectrum"]["edges"] = list(self._spectrum.edges)
        if len(source["mask"]) == 1:
            source["mask"] = source["mask"][0]
        return likelihood


def load_config(path: PathArg) -> Setup:
    """Read a config file, and the catalogue and mask that it names."""
    return Setup(path)


def _make(kind: Any, table: schema.Table) -> Any:
    source = getattr(table, "path", None)
    return kind(*([source] if source else []), **table.arguments("path", "values"))


def _spectrum(table: Any) -> Spectrum:
    if table.kind != "bands":
        return _make(_SPECTRA[table.kind], table)
    if table.base is None:
        return Bands(table.edges)
    return Bands(table.edges, _spectrum(table.base), **(table.base.values or {}))
