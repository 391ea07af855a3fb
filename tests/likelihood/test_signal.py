"""The signal covariance against plane waves in a box, with no spherical waves in sight."""

import numpy as np
import pytest
from scipy.fft import fftfreq, fftn

import bayesrsd as br
from bayesrsd.likelihood.likelihood import analysis_of
from tests.helpers import dense_signal, small_likelihood, whitened
from tests.likelihood.dense import Dense, catalogue_of, harmonic, mask_of, poisson_points

SELECTION = br.DoublePowerLaw(phi_star=0.002, r0=70, alpha=1, eta=3, gamma=2)
BOX, CELLS = 384.0, 64


def power(k):
    """Its correlations, of velocity too, die out within the box, and the grid resolves it."""
    return 2e4 * (k / 0.06) ** 4 * np.exp(-((k / 0.06) ** 2))


def completeness(x, y, z):
    return 0.55 + 0.3 * z + 0.25 * x * y - 0.15 * y


def plane_wave_terms(dense):
    """The matrices that multiply 1, β and β².

    A density wave e^(ik·x) moves galaxies by iβk e^(ik·x)/k², since ∇·u = −βδ.
    """
    axis = (np.arange(CELLS) - CELLS / 2 + 0.5) * BOX / CELLS
    position = np.array(np.meshgrid(axis, axis, axis, indexing="ij"))
    wave = np.array(np.meshgrid(*[2 * np.pi * fftfreq(CELLS, BOX / CELLS)] * 3, indexing="ij"))
    r, k = np.linalg.norm(position, axis=0), np.linalg.norm(wave, axis=0)
    near, summed = r < dense.r_max + 5 * dense.sigma(), (k > 0) & (k < 0.3)
    r, outward, k, wave = r[near], position[:, near] / r[near], k[summed], wave[:, summed]

    def integrate(field):
        """∫ d³x field e^(−ik·x), to a phase that all fields share."""
        box = np.zeros(near.shape)
        box[near] = field
        return fftn(box)[summed] * (BOX / CELLS) ** 3

    radii, shell = np.unique(r, return_inverse=True)
    g, slope = (x[:, shell] for x in dense.smoothed(radii))
    density, velocity = [], []
    for a, ell, m in dense.modes:
        weight = SELECTION(r) * completeness(*outward) * harmonic(ell, m, outward.T)
        density.append(integrate(weight * g[a] * dense.bias(r)))
        flow = np.array([integrate(weight * slope[a] * component) for component in outward])
        velocity.append((-1j * wave * flow).sum(axis=0) / k**2)
    f, v = (np.array(x) * np.sqrt(power(k) / BOX**3) for x in (density, velocity))
    return [x.real for x in (f @ f.conj().T, f @ v.conj().T + v @ f.conj().T, v @ v.conj().T)]


def package_terms(likelihood):
    """The same matrices, from the covariance that is factorised at β = −1, 0 and 1."""

    minus, zero, plus = (dense_signal(analysis_of(likelihood).model, beta=x) for x in (-1, 0, 1))
    return zero, (plus - minus) / 2, (plus + minus) / 2 - zero


@pytest.mark.parametrize(
    "extra", [{}, {"r_min": 35, "bias": br.Bias([0, 200], [0.7, 2.3])}], ids=["plain", "r_min, b"]
)
def test_each_power_of_beta_matches_a_sum_over_plane_waves(extra):
    mask = mask_of(completeness, 64)
    directions, r = poisson_points(np.random.default_rng(0), SELECTION, mask, 120)
    survey = br.Survey(catalogue_of(directions, 100 * r), mask, SELECTION)
    # Long fingers of God smooth the survey's edge over more than a cell.
    settings = {"r_max": 100, "k_max": 0.06, "sigma_v": 1200} | extra
    likelihood, dense = (
        small_likelihood(power, survey, modes="sphere", **settings),
        Dense(survey, **settings),
    )
    whiten = whitened(analysis_of(likelihood).modes[0], np.eye(len(dense.modes))).T

    for found, summed in zip(package_terms(likelihood), plane_wave_terms(dense), strict=True):
        expected = whiten @ summed @ whiten.T
        assert np.trace(found) / np.trace(expected) == pytest.approx(1, abs=1e-3)
        assert np.linalg.norm(found - expected) < 2e-3 * np.linalg.norm(expected)
