"""From a config file to a survey, a likelihood and priors.

The slow imports wait until the config has been found sound.
"""

import contextlib
import copy
import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import bayesrsd as br
from bayesrsd.catalogue.options import Columns, DistanceColumns
from bayesrsd.config import schema
from bayesrsd.core.errors import InputError, logger
from bayesrsd.core.parameters import Parameter
from bayesrsd.core.types import PathArg
from bayesrsd.cosmology import SPECTRA
from bayesrsd.cosmology.amplitudes import Divergence
from bayesrsd.inference.distributions import LogNormal
from bayesrsd.inference.priors import JointPrior, Priors, defaults_for, with_distances
from bayesrsd.inference.samplers import Options
from bayesrsd.likelihood.settings import Settings, model_parameters
from bayesrsd.survey.light_cone import Bias, LuminosityBias
from bayesrsd.survey.selection import SELECTIONS


class Setup:
    """What a config describes. Unless it may be ``planned``, it must have a catalogue.

    Attributes
    ----------
    survey, distances, priors, likelihood
        The first two are lists where there are several, and None where there is none. The
        likelihood is made on first use.
    sampling, checking
        The tables ``[sampler]`` and ``[check]``, as keyword arguments of `sample` and `check`.
    """

    def __init__(self, path: PathArg, *, planned: bool = True) -> None:
        self._path = Path(path)
        config = schema.read_config(self._path)
        self._regions, self._tables = config["regions"], config.get("distances", [])
        self._data = copy.deepcopy([self._regions, self._tables, config["analysis"]])
        with self._naming("analysis"):
            self._analysis = analysis = config["analysis"]
            if bias := analysis.get("bias"):
                analysis["bias"] = (LuminosityBias if "m_star" in bias else Bias)(**bias)
            settings = Settings(**analysis)
        with self._naming("spectrum"):
            spectrum = _make_kind(SPECTRA, config["spectrum"])
            self._spectrum = spectrum.for_survey(settings.r_max, settings.k_max)
        with self._naming("priors"):
            own = (self._spectrum if self._regions else Divergence.of(self._spectrum)).parameters
            counts = len(self._regions), len(self._tables)
            parameters = model_parameters(own, settings.data_sigma_v, *counts)
            priors = self._priors(config.get("priors", {}), parameters)
            self.priors = with_distances(priors, parameters, len(self._tables))
            known = {n: LogNormal(1, 1) if p == "default" else p for n, p in self.priors.items()}
            JointPrior(parameters, known)
        fixed = self.priors.get("sigma_v")
        if isinstance(fixed, float) and settings.sigma_v not in (None, fixed):
            logger.warning(
                f"{path}: sigma_v stands twice, and the fit takes the {fixed:g} of [priors]. The "
                f"{settings.sigma_v:g} of [analysis] only sets up the data. Remove one of them."
            )
        sampler = config.get("sampler", {})
        self.sampling = {"sampler": sampler.pop("name", Options.sampler), **sampler}
        self.checking = config.get("check", {})
        for region in self._regions:
            with self._naming("catalogue", region):
                if table := region.get("catalogue"):
                    Columns(**{k: v for k, v in table.items() if k != "path"}).completed()
                elif not (planned and region.keys() & {"selection", "randoms"}):
                    raise InputError("is missing. Add it; `bayesrsd init` shows how.")
        with self._naming("distances"):
            for table in self._tables:
                DistanceColumns(**{k: v for k, v in table.items() if k != "path"}).kind()

    @functools.cached_property
    def survey(self) -> Any:
        surveys = [self._survey(region) for region in self._regions]
        return surveys if surveys[1:] else next(iter(surveys), None)

    @functools.cached_property
    def distances(self) -> Any:
        with self._naming("distances"):
            tables = [_make(br.Distances, table) for table in self._tables]
        return tables if tables[1:] else next(iter(tables), None)

    @functools.cached_property
    def likelihood(self) -> "br.Likelihood":
        return self.likelihood_with()

    def likelihood_with(self, **changes: Any) -> "br.Likelihood":
        """A new likelihood, with these keys of ``[analysis]`` changed."""
        with self._naming(""):
            own = {"distances": self.distances} | self._analysis | changes
            return br.Likelihood(self.survey, self._spectrum, **own)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("survey", "distances") and "likelihood" in vars(self):
            del self.likelihood  # It was made from the old ones.
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        parts = self.survey, self.distances, self._spectrum, self.priors
        return f"<Setup from {self._path}: {', '.join(map(repr, filter(None, parts)))}>"

    @contextlib.contextmanager
    def _naming(self, table: str, region: Mapping[str, Any] | None = None) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            where = f"region {region['name']} " if region and "name" in region else ""
            where += f"[{table}] " if table else ""
            raise InputError(
                f"{self._path}: {where}{str(error).removeprefix('Priors: ')}"
            ) from None

    def _priors(self, own: dict[str, Any], parameters: Mapping[str, Parameter]) -> Priors:
        file = own.pop("file", None if own else "default")
        if file is None:
            return Priors(**own)
        if not isinstance(file, str):
            raise InputError(f'`file` is a path, or "default"; got {file!r}.')
        if file == "default":
            start = defaults_for(self._spectrum.kind, parameters)
        else:
            start = Priors.from_file(schema.locate(file, self._path.parent))
        bands = self._spectrum.parameters.keys() if self._spectrum.kind == "bands" else ()
        # `f` in the config sets every band, even those that the file names one by one.
        return Priors(**{n: p for n, p in start.items() if not ("f" in own and n in bands)}) | own

    def _survey(self, tables: Mapping[str, Any]) -> "br.Survey":
        def made(name: str, make: Callable[[Any], Any]) -> Any:
            with self._naming(name, tables):
                return make(tables[name]) if name in tables else None

        def masks(factors: list[Any]) -> "br.Mask":
            return functools.reduce(operator.mul, [_make(br.Mask, x) for x in factors or [{}]])

        with self._naming("", tables):
            if ("selection" in tables) == ("randoms" in tables) and "catalogue" in tables:
                raise InputError("give either [selection] or [randoms]; `bayesrsd init` shows how.")
        parts = {
            "catalogue": made("catalogue", functools.partial(_make, br.Catalogue)),
            "mask": made("mask", masks),
            "selection": made("selection", functools.partial(_make_kind, SELECTIONS)),
            "randoms": made("randoms", functools.partial(_make, br.Randoms)),
            "templates": made("templates", lambda x: [_make(br.Template, t) for t in x]) or (),
        }
        with self._naming("", tables):
            return br.Survey(**parts, name=tables.get("name"))


def load_config(path: PathArg) -> Setup:
    """Read a config file, and the tables and masks that it names."""
    _ = (setup := Setup(path)).survey, setup.distances
    return setup


def in_turn(paths: Iterable[PathArg]) -> Iterator[Setup]:
    """Each config's setup, once all are found sound. Neighbours with the same data share it."""
    pending, last = [Setup(path, planned=False) for path in paths], None
    while pending:
        setup = pending.pop(0)
        if last and last._data == setup._data:
            setup.likelihood = last.likelihood.with_spectrum(setup._spectrum)
        yield (last := setup)


def _make(target: Callable[..., Any], table: Mapping[str, Any]) -> Any:
    arguments = {k: v for k, v in table.items() if k not in ("kind", "path", "rows", "values")}
    if "path" in table or "rows" in table:
        arguments["source"] = table.get("path") or tuple(zip(*table["rows"], strict=False))
    return target(**arguments)


def _make_kind(kinds: Mapping[str, Callable[..., Any]], table: Mapping[str, Any]) -> Any:
    if table["kind"] == "table" and ("path" in table) == ("rows" in table):
        raise InputError("a table needs the `path` of a file, or else its `rows`.")
    if base := table.get("base"):
        table = {**table, **base.get("values", {}), "base": _make_kind(kinds, base)}
    return _make(kinds[table["kind"]], table)
