"""A survey's data and fields as sums over the plane waves of a box, with β = 0.7."""

from functools import cache

import numpy as np
from scipy import stats
from scipy.fft import fftfreq, fftn

import bayesrsd as br
from bayesrsd.harmonics.functions import real_harmonics
from bayesrsd.likelihood.likelihood import analysis_of
from tests.helpers import angular_functions, radial_functions, small_likelihood, whiten, whitened
from tests.likelihood.dense import catalogue_of, mask_of, poisson_points
from tests.likelihood.test_signal import BOX, CELLS, SELECTION, completeness, power


@cache
def waves_of(modes):
    """A likelihood; the response of its whitened data to each wave; their k, size and shift."""
    mask = mask_of(completeness, 64)
    directions, r = poisson_points(np.random.default_rng(0), SELECTION, mask, 120)
    survey = br.Survey(catalogue_of(directions, 100 * r), mask, SELECTION)
    like = small_likelihood(power, survey, r_max=100, k_max=0.06, sigma_v=1200, modes=modes)
    (modes,) = analysis_of(like).modes

    axis = (np.arange(CELLS) - CELLS / 2 + 0.5) * BOX / CELLS
    position = np.array(np.meshgrid(axis, axis, axis, indexing="ij"))
    wave = np.array(np.meshgrid(*[2 * np.pi * fftfreq(CELLS, BOX / CELLS)] * 3, indexing="ij"))
    r, k = np.linalg.norm(position, axis=0), np.linalg.norm(wave, axis=0)
    near, summed = r < 135, (k > 0) & (k < 0.25)
    r, outward, k, wave = r[near], position[:, near] / r[near], k[summed], wave[:, summed]
    size, shift = np.sqrt(power(k) / BOX**3), -1j * 0.7 * wave / k**2

    def integrate(field):
        cube = np.zeros(near.shape)
        cube[near] = field
        return fftn(cube)[summed] * (BOX / CELLS) ** 3 * np.exp(-1j * axis[0] * wave.sum(axis=0))

    s, ds = np.linspace(0.125, 99.875, 400), 0.25
    scatter = stats.norm.pdf(s[:, None], r, 12 / 3**0.5) * ds
    g = radial_functions(modes.radial, s).T
    g, slope = g @ scatter, g @ (scatter * (s[:, None] - r) / 48)
    sky = angular(modes.basis, outward.T) * SELECTION(r) * completeness(*outward)
    rows = [
        integrate(sky[m] * g[a])
        + sum(x * integrate(sky[m] * slope[a] * y) for x, y in zip(shift, outward, strict=True))
        for a, m in zip(modes.basis.radial_index, modes.basis.angular_index, strict=True)
    ]
    signal = whitened(modes, np.eye(len(rows))).T @ rows * size
    return like, signal, wave, size, shift


def angular(basis, directions):
    if basis.volume.modes == "sphere":
        return real_harmonics(basis.ell_max, directions)[1:]
    return angular_functions(basis, directions).T


def radial_velocities(waves, directions, r):
    """The response of each, in linear theory."""
    _, _, wave, size, shift = waves
    return 100 * size * np.exp(-1j * r[:, None] * directions @ wave) * (directions @ shift)


def slowing(waves, sigma_u=0):
    """The share of each wave's flow that follows its density, with a damping."""
    k = np.linalg.norm(waves[2], axis=0)
    return np.exp(-0.95 * k - (k * sigma_u) ** 2 / 2)


def filtered(like, signal, responses, share):
    covariance = np.eye(len(signal)) + (signal @ signal.conj().T).real
    cross = (share * responses @ signal.conj().T).real
    gain = np.linalg.solve(covariance, cross.T).T
    data = whiten(analysis_of(like).modes[0], analysis_of(like).data[None])[0]
    return gain @ data, (responses @ responses.conj().T).real - gain @ cross.T
