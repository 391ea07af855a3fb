"""The bundled mock at a small size, so that a likelihood builds in a fraction of a second."""

import shutil
import sys
from functools import cache
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import tomli_w
from scipy.linalg import block_diag

import bayesrsd as br
from bayesrsd.core import lapack
from bayesrsd.core.parameters import columns, complete
from bayesrsd.harmonics.basis import Volume
from bayesrsd.harmonics.sphere import Sphere
from bayesrsd.inference.planning import joint_prior
from bayesrsd.inference.surrogate.evaluator import Evaluator
from bayesrsd.io.files import read_toml
from bayesrsd.likelihood.likelihood import analysis_of

ROOT = Path(__file__).parent.parent
DEMO = Path(br.__file__).parent / "demo"
STORED = ROOT / "tests" / "fixtures" / "format-1"
SMALL = {"r_max": 120, "k_max": 0.1, "sigma_v": 420, "frame": "cmb", "distance": "hubble"}
CDM_PRIORS = {"beta": br.Uniform(0, 2), "delta_01": br.Uniform(0.1, 1.2), "gamma": 0.2}
POINT = {"beta": 0.6, "delta_01": 0.42, "gamma": 0.2}
QUIET = {"seed": 1, "progress": False}
BRIEF = QUIET | {"sampler": "grid", "effective_samples": 100}
"""For a run whose numbers are not looked at."""


@cache
def demo_survey():
    return br.load_config(DEMO / "mock.toml").survey


def demo_with(**parts):
    """A new survey, with the demonstration's catalogue, mask and selection unless given others."""
    own = {name: getattr(demo_survey(), name) for name in ("catalogue", "mask", "selection")}
    return br.Survey(**own | parts)


def coarse_cut(latitude):
    """A Galactic cut in the demonstration's pixels. The package's own has 64 times as many."""
    b = hp.pix2ang(64, np.arange(12 * 64**2), lonlat=True)[1]
    return br.Mask(abs(b) > latitude, coordinates="galactic")


def small_likelihood(spectrum=None, survey=None, **settings):
    """About 150 modes."""
    return br.Likelihood(survey or demo_survey(), spectrum or br.CDM(), **SMALL | settings)


def expected_of(likelihood):
    return analysis_of(likelihood).regions[0].expected


def evaluator_of(likelihood, priors=CDM_PRIORS):
    analysis = analysis_of(likelihood)
    return Evaluator(analysis.model, joint_prior(analysis, priors), analysis.data)


def radial_functions(radial, s):
    """Eq. (5)'s g_a at these distances: shape (s, a)."""
    return radial.components(s) @ radial.coefficients.T


def angular_functions(footprint, directions):
    """The survey's own A_α at these unit vectors: shape (direction, α)."""
    return footprint._spread(*hp.vec2ang(directions)) @ footprint._vectors


def sphere(r_max, k_max, mask=None, r_min=0):
    return Sphere(Volume(np.ones(12) if mask is None else mask, r_min, r_max, k_max))


def whiten(modes, data):
    """Rows of a region's data, in the basis where its noise is the identity."""
    return lapack.divide(lapack.cholesky(modes.projection.noise.copy()), data)


def whitened(modes, sums):
    return whiten(modes, modes.projection.vectors(sums))


def dense_signal(model, **values):
    """C at one point, by way of its inverse, in that basis and less the noise."""
    point = complete(model.parameters, values)
    w = block_diag(*(whiten(each.modes, np.eye(each.size)) for each in model.galaxies))
    inverse = model.covariance_near(point).at(columns(point)).solve(identity := np.eye(len(w)))
    return w.T @ np.linalg.inv(inverse) @ w - identity


def dense_covariance(like, **values):
    model = analysis_of(like).model
    point = model.point(values)
    factor = model.covariance_near(point).at(columns(point))
    return np.linalg.inv(factor.solve(np.eye(sum(each.size for each in model.observables))))


def write_config(path, **tables):
    """The small analysis as a config. Each keyword updates a table; a None drops a key or table."""
    config = read_toml(DEMO / "mock.toml")
    for name in ("catalogue", "mask"):
        config[name]["path"] = str(DEMO / config[name]["path"])
    config["analysis"] = SMALL
    for name, table in tables.items():
        if table is None:
            del config[name]
        else:
            merged = table if "kind" in table else config.get(name, {}) | table
            config[name] = {key: value for key, value in merged.items() if value is not None}
    path.write_text(tomli_w.dumps(config), encoding="utf-8")
    return path


def mpiexec(ranks):
    """The start of a command that runs on that many ranks. Without MPI, the test is skipped."""
    pytest.importorskip("mpi4py")
    found = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    return [found, "-n", str(ranks)] if found else pytest.skip("there is no mpiexec")
