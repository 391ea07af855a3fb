"""Mocks that are made once and kept, and a quick estimate from each."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import platformdirs

import bayesrsd as br
from bayesrsd.core.parallel import thread_map
from bayesrsd.core.parameters import columns, complete
from bayesrsd.inference.planning import joint_prior
from bayesrsd.likelihood.likelihood import analysis_of
from tests.validation import lightcone

MOCKS = Path(os.environ.get("BAYESRSD_TEST_MOCKS", platformdirs.user_cache_path("bayesrsd-tests")))

# Δ_0.1 is the galaxies' actual real-space amplitude, which is a little below the linear one.
TRUTH = {
    "sparse": {"beta": 0.6449, "delta_01": 0.411, "gamma": 0.2},
    "dense": {"beta": 0.4353, "delta_01": 0.620, "gamma": 0.2},
    "bright": {"beta": 0.3483, "delta_01": 0.78, "gamma": 0.2},  # linear theory's
    "spirals": {"beta": 0.597, "delta_01": 0.452, "gamma": 0.2},
    "stellar": {"beta": 0.458, "delta_01": 0.598, "gamma": 0.2},
}
BRIGHT = 1.5, (0.003, 150.0, 1.0, 3.0, 2.0)
SETTINGS = {"r_max": 200, "k_max": 0.13, "sigma_v": 490, "frame": "cmb", "distance": "hubble"}
DEEP = {"z_min": 0.15, "z_max": 0.45, "z_pivot": 0.35, "k_max": 0.045, "omega_m": 0.31}
DEEP |= {"sigma_v": 500, "weight_power": {"delta_01": 0.78, "gamma": 0.2}}
DEEP_BIAS = {"z": [0.1, 0.5], "b": [1.3, 2.1]}
COLUMNS = {"lon": "l", "lat": "b", "cz": "cz", "coordinates": "galactic", "frame": "cmb"}


def n_body(tracer, count=256):
    """The files of that many surveys, and their true selection function."""
    from tests.validation import haloes, nbody  # They need numba.

    folder, write, tracers = {
        "bright": ("nbody-bright", partial(nbody.write, suite=12), {"bright": BRIGHT}),
        **dict.fromkeys(nbody.TRACERS, ("nbody", nbody.write, nbody.TRACERS)),
        **dict.fromkeys(haloes.TRACERS, ("haloes", haloes.write, haloes.TRACERS)),
    }[tracer]
    files = [MOCKS / folder / f"{tracer}-{i:03}.fits" for i in range(count)]
    if missing := sorted({i // 8 for i, file in enumerate(files) if not file.exists()}):
        write(MOCKS / folder, missing, tracers)
    names = ("phi_star", "r0", "alpha", "eta", "gamma")
    return files, br.DoublePowerLaw(**dict(zip(names, tracers[tracer][-1], strict=True)))


def deep(index):
    """The two regions of a deep mock, and its truth. From the thirteenth, f_NL is 200."""
    universe = lightcone.Universe(f_nl=200.0 * (index >= 12))
    folder = MOCKS / f"deep{universe.f_nl:.0f}"
    if not (folder / f"{index:02}_SGC_clustering.ran.fits").exists():
        lightcone.write(universe, folder, [index])
    stems = [folder / f"{index:02}_{cap}_clustering" for cap in ("NGC", "SGC")]
    truth = {"beta": universe.beta, "delta_01": universe.delta_01, "f_nl": universe.f_nl}
    return [(f"{stem}.dat.fits", f"{stem}.ran.fits") for stem in stems], truth


def scoring_step(likelihood, truth, names=("beta", "delta_01"), data=None):
    """One step of Fisher scoring from the truth, in ln Δ_0.1 and the others, and its covariance.

    With rows of other ``data``, there is a step for each. Where the likelihood has no σ_v, that
    is marginalised as a fit would do, by a step from the centre of its prior.
    """
    analysis = analysis_of(likelihood)
    prior = joint_prior(
        analysis, {"beta": br.Uniform(0, 1)} | {n: truth[n] for n in truth if n != "beta"}
    )
    point, n = complete(prior.parameters, truth), len(names)
    precision = [0] * n
    if "sigma_v" in prior.nuisance:
        names, precision = [*names, "sigma_v"], [*precision, 250.0**-2]
    steps = {name: 1e-3 * (point[name] if name == "delta_01" else 1) for name in names}
    moved = [point | {name: point[name] + s * steps[name]} for s in (1, -1) for name in names]
    draws = {name: np.array([[each[name]] for each in moved]) for name in point}
    wide = {"sigma_v": point["sigma_v"] + np.linspace(-50, 50, len(moved))[:, None]}
    covariance = analysis.model.covariance(draws | wide if "sigma_v" in names else draws)
    ahead, behind = np.split(covariance.weights(draws), 2)
    score = covariance.score(
        columns(point), (ahead - behind) / 2e-3, analysis.data[None] if data is None else data
    )
    variance = np.linalg.inv(score.fisher + np.diag(precision))
    return np.squeeze(score.gradient @ variance[:, :n]), variance[:n, :n]


def over_ensemble(work, files, make):
    """``work(make(file))`` for each file. The first is kept, so that the rest share its window."""
    first = make(files[0])
    return [work(first), *thread_map(lambda file: work(make(file)), files[1:])]
