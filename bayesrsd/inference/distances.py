"""What a fit says of its measured distances: each table's residuals, and each data set apart."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from bayesrsd.core.errors import RunError
from bayesrsd.core.types import Array
from bayesrsd.cosmology.amplitudes import F_SIGMA_8, FixedShape, sigma_8
from bayesrsd.inference.priors import JointPrior
from bayesrsd.inference.quick import quick_fits
from bayesrsd.inference.results import SIGNIFICANCE, DistanceTable, Marginal, Outlier
from bayesrsd.inference.statistics import marginal
from bayesrsd.inference.surrogate.evaluator import Evaluator
from bayesrsd.likelihood.analysis import Analysis
from bayesrsd.likelihood.distances.residuals import Residuals
from bayesrsd.likelihood.settings import distance_parameters
from bayesrsd.sky.coordinates import lon_lat, rotation

_NAMED = 5  # outliers, in a warning


@dataclass(frozen=True, eq=False)
class Examined:
    tables: list[DistanceTable]
    apart: dict[str, dict[str, Marginal]] | None
    """The posteriors of the galaxies alone and of the distances alone."""
    arrays: dict[str, Array]
    warnings: list[str]


def examine(
    analysis: Analysis, evaluator: Evaluator, theta: Array, rng: np.random.Generator
) -> Examined:
    """At one point of a fit to this analysis, such as its best."""
    velocities, values = analysis.model.velocities, evaluator.prior.values(theta[None])
    assert velocities
    found = Residuals(velocities, evaluator.covariance.at(values, "double"), analysis.data)
    objects, pulls = velocities.objects, found.pulls()
    outlying = abs(pulls) > -ndtri(SIGNIFICANCE / 2 / len(pulls))
    slopes = np.transpose(found.slopes()).tolist() if analysis.regions else None

    tables, noise = [], np.empty(len(pulls))
    names = list(distance_parameters(len(analysis.distances)))[1:]
    levels = np.reshape([values[name].item() for name in names], (2, -1)).T
    for i, (table, own) in enumerate(zip(analysis.distances, objects.members, strict=True)):
        noise[own] = np.hypot(levels[i, 0], levels[i, 1] * objects.errors[own])
        lon, lat = lon_lat(table.directions @ rotation("galactic", str(table.given.coordinates)).T)
        columns = table.rows + 1, lon.round(4), lat.round(4), table.cz.round(), pulls[own].round(1)
        order = np.argsort(-abs(pulls[own]))[: outlying[own].sum()]
        outliers = list(map(Outlier, *(column[order].tolist() for column in columns)))
        hosts, slope = len(set(objects.host[own])), slopes[i] if slopes else ()
        tables.append(DistanceTable(table.name, table.counts, hosts, outliers, *slope))
    arrays = {"measured": found.measured, "predicted": found.predicted, "noise": noise}
    arrays |= {"cz": np.concatenate([x.cz for x in analysis.distances]), "table": objects.table}
    arrays = {f"velocity_{name}": x for name, x in (arrays | {"pull": pulls}).items()}
    arrays["velocity_outlier"], warnings = outlying, list(filter(None, map(outliers_of, tables)))

    apart: dict[str, dict[str, Marginal]] = {}
    if analysis.regions and evaluator.prior.headline[0] in evaluator.prior.names:
        try:
            draws = _apart(analysis, evaluator, {n: x.item() for n, x in values.items()}, rng)
        except RunError as error:
            warnings.append(f"The galaxies and the distances could not be fitted apart. {error}")
        else:
            labels = {"beta": r"\beta", "f_sigma_8": F_SIGMA_8.label}
            for (data, name), x in draws.items():
                arrays[f"{data}_{name}"] = x
                entry = Marginal(**marginal(x, np.empty((len(x), 0))), label=labels[name])
                apart.setdefault(data, {})[name] = entry
    return Examined(tables, apart or None, arrays, warnings)


def binned(x: Array, y: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Weighted means of x and y, in bins of x that have like weights, and the error of y's."""
    order, count = np.argsort(x), int(np.clip(len(x) // 40, 2, 10))
    x, y, weights = x[order], y[order], noise[order] ** -2.0
    bins = (weights.cumsum() - weights / 2) * count // weights.sum()
    index = np.unique(bins, return_inverse=True)[1]
    total, *sums = (np.bincount(index, weights * each) for each in (1, x, y))
    return sums[0] / total, sums[1] / total, total**-0.5


def outliers_of(table: DistanceTable) -> str:
    """A sentence that names a table's outliers, or nothing if it has none."""
    named = [f"{x.row} ({x.sigma:+.1f}σ)" for x in table.outliers[:_NAMED]]
    more = f" and {len(table.outliers) - _NAMED} more" * (len(table.outliers) > _NAMED)
    return (
        f"{table.name} has outliers, far from what the other data predict: data row"
        f"{'s' * (len(named) > 1)} {', '.join(named)}{more}. They are kept. If they are in error, "
        "leave them out with a cut."
    ) * bool(named)


def galaxies_prior(prior: JointPrior, analysis: Analysis) -> JointPrior:
    """Without the parameters that only the distances have."""
    return prior.changed(prior.given, without=distance_parameters(len(analysis.distances)))


def f_sigma_8(evaluator: Evaluator, draws: Array) -> Array:
    """Of each draw from a fit that has galaxies."""
    values = evaluator.prior.values(draws)
    return values["beta"][:, 0] * sigma_8(evaluator.spectrum, values)[0]


def _apart(
    analysis: Analysis, joint: Evaluator, point: Mapping[str, float], rng: np.random.Generator
) -> dict[tuple[str, str], Array]:
    """Draws from the galaxies alone; and from the distances alone, with P's shape as at a point."""

    def fitted(evaluator: Evaluator) -> Array:
        (chain,), _ = quick_fits(evaluator, rng, 2)
        if chain.problem:
            raise RunError(chain.problem)
        return chain.draws

    galaxies = analysis.galaxies_alone()
    own = Evaluator(galaxies.model, galaxies_prior(joint.prior, analysis), galaxies.data)
    draws = fitted(own)
    model = analysis.model.distances_alone(FixedShape(joint.spectrum, point))
    given = {n: p for n, p in joint.prior.given.items() if n in model.parameters}
    prior = JointPrior(model.parameters, given | {"f_sigma_8": "default"})
    alone = fitted(Evaluator(model, prior, analysis.data[len(galaxies.data) :]))
    return {
        ("galaxies", "beta"): own.prior.values(draws)["beta"][:, 0],
        ("galaxies", "f_sigma_8"): f_sigma_8(own, draws),
        ("distances", "f_sigma_8"): alone[:, prior.names.index("f_sigma_8")],
    }
