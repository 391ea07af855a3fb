"""The model written out plainly, sharing no code with the package, and surveys to try it on."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import healpy as hp
import numpy as np
from scipy.integrate import cumulative_trapezoid, quad
from scipy.interpolate import CubicSpline
from scipy.linalg import null_space
from scipy.optimize import brentq
from scipy.special import roots_legendre, sph_harm_y, spherical_jn
from scipy.stats import norm

import bayesrsd as br


def cdm(k, delta_01, gamma=0.2):
    def shape(k):
        q = k / gamma
        return k / (1 + (6.4 * q + (3 * q) ** 1.5 + (1.7 * q) ** 2) ** 1.13) ** (2 / 1.13)

    return 2 * np.pi**2 * delta_01**2 / 0.1**3 * shape(k) / shape(0.1)


def sigma_8_by_quad(power, breaks=()):
    def integrand(k):
        window = 3 * (np.sin(8 * k) - 8 * k * np.cos(8 * k)) / (8 * k) ** 3
        return k**2 * power(k) * window**2 / (2 * np.pi**2)

    return quad(integrand, 1e-4, 25, points=[*breaks, 0.5, 2], epsrel=1e-4, limit=200)[0] ** 0.5


def gauss(edges, order):
    x, w = roots_legendre(order)
    low, width = np.array(edges[:-1])[:, None], np.diff(edges)[:, None]
    return (low + width * (x + 1) / 2).ravel(), (width * w / 2).ravel()


@cache
def roots(ell, limit):
    """Where j_ℓ′ vanishes, by bisection."""
    x = np.linspace(0.5, limit, int(4 * limit))
    crossings = np.flatnonzero(np.diff(np.sign(spherical_jn(ell, x, True))))
    return [brentq(lambda x: spherical_jn(ell, x, True), x[i], x[i + 1]) for i in crossings]


def unit_norm(ell, k, r_max):
    r, dr = gauss([0, r_max], 150)
    return (dr @ (r * spherical_jn(ell, k * r)) ** 2) ** -0.5


def harmonic(ell, m, directions):
    theta, phi = hp.vec2ang(directions)
    y = sph_harm_y(ell, abs(m), theta, phi)
    return y.real if m == 0 else 2**0.5 * (y.real if m > 0 else y.imag)


@cache
def window(mask, ell_max, big_l):
    """W[ℓm, LM]: healpy's transform of the map Y_ℓm M, one ℓm at a time."""
    if (mask.values == 1).all():
        return np.eye((ell_max + 1) ** 2, (big_l + 1) ** 2)
    fine = hp.ud_grade(mask.values.astype(float), 256)
    big, order = np.array([(ell, m) for ell in range(big_l + 1) for m in range(-ell, ell + 1)]).T
    # A real harmonic's complex coefficient.
    phase = np.select([order > 0, order < 0], [0.5**0.5, -1j * 0.5**0.5], 1)
    rows = []
    for i in range((ell_max + 1) ** 2):
        alm = np.zeros(hp.Alm.getsize(ell_max), complex)
        alm[hp.Alm.getidx(ell_max, big[i], abs(order[i]))] = phase[i]
        product = hp.map2alm(hp.alm2map(alm, 256) * fine, lmax=big_l, iter=0)
        rows.append((product[hp.Alm.getidx(big_l, big, abs(order))] / phase).real)
    return np.array(rows)


@cache
def _bessel_table(ell):
    x = np.arange(0, 220, 0.05)
    return CubicSpline(x, spherical_jn(ell, x))


@dataclass
class Dense:
    """The likelihood of a survey with Galactic positions and distances of cz/100."""

    survey: Any
    r_max: float = 120
    k_max: float = 0.1
    r_min: float = 0
    sigma_v: float = 420
    sigma_cz: float = 0
    velocity: Any = (0, 0, 0)
    """That of the catalogue's rest frame, which is the working frame too."""
    bias: Any = np.ones_like
    discrete: bool = False

    def __post_init__(self):
        limit = self.k_max * self.r_max
        self.radial = [
            (ell, x / self.r_max) for ell in range(1, int(limit)) for x in roots(ell, limit)
        ]
        self.modes = [
            (a, ell, m) for a, (ell, _) in enumerate(self.radial) for m in range(-ell, ell + 1)
        ]
        self.a = np.array([a for a, *_ in self.modes])
        self.big_l = 30 if self.discrete else 70
        self.density = self.survey.selection
        self.s, self.ds = gauss([self.r_min, self.r_max], 300)
        self.r, dr = gauss([0, self.r_max + (0 if self.discrete else 30)], 240)
        self.galaxies = dr * self.r**2 * self.density(self.r)
        self.responses = cache(self._responses)

    def sigma(self, sigma_v=None):
        return np.hypot((sigma_v or self.sigma_v) / 3**0.5, self.sigma_cz) / 100

    def g(self, s):
        """Shape (a, s)."""
        return np.array(
            [
                unit_norm(ell, k, self.r_max)
                * spherical_jn(ell, k * s)
                / (1 + self.density(s) * cdm(k, 0.18**0.5))
                for ell, k in self.radial
            ]
        )

    def smoothed(self, r, sigma_v=None):
        """ḡ and ḡ′, the second by finite differences."""
        sigma, h = self.sigma(sigma_v), 1e-5
        if self.discrete:
            damping = np.exp(-((np.array(self.radial)[:, 1:] * sigma) ** 2) / 2)
            below, at, above = (damping * self.g(x) for x in (r - h, r, r + h))
        else:
            g = self.g(self.s) * self.ds
            below, at, above = (g @ norm.pdf(self.s[:, None], x, sigma) for x in (r - h, r, r + h))
        return at, (above - below) / (2 * h)

    @cached_property
    def w(self):
        """W[mode, LM]."""
        lm = [ell**2 + ell + m for _, ell, m in self.modes]
        return window(self.survey.mask, self.radial[-1][0], 70)[lm]

    @cached_property
    def noise_and_mean(self):
        if self.discrete:
            counts = self.ds * self.s**2 * self.density(self.s)
        else:
            counts = self.ds * (norm.pdf(self.s[:, None], self.r, self.sigma()) @ self.galaxies)
        g, lm = self.g(self.s)[self.a], [ell**2 + ell + m for _, ell, m in self.modes]
        noise = self.w[:, lm] * (g * counts @ g.T)
        return noise, np.sqrt(4 * np.pi) * self.w[:, 0] * (g @ counts)

    @cached_property
    def whiten(self):
        noise, mean = self.noise_and_mean
        scale = np.diag(noise) ** -0.5
        values, vectors = np.linalg.eigh(noise * np.outer(scale, scale))
        whiten = (vectors[:, values > 1e-3] / values[values > 1e-3] ** 0.5).T * scale
        return null_space([whiten @ mean]).T @ whiten if mean.any() else whiten

    @cached_property
    def data(self):
        catalogue = self.survey.catalogue
        s, directions = catalogue.cz / 100, catalogue.directions
        seen = self.survey.mask.values[hp.vec2pix(self.survey.mask.nside, *directions.T)] > 0
        used = seen & (s > self.r_min) & (s < self.r_max)
        g = self.g(s[used])
        total = np.array([g[a] @ harmonic(ell, m, directions[used]) for a, ell, m in self.modes])
        x, y, z = np.array(self.velocity) / 100
        towards = self.w[:, 1:4] @ [-y, z, -x] * np.sqrt(4 * np.pi / 3)
        dipole = -towards * (self.smoothed(self.r)[1] @ self.galaxies)[self.a]
        return self.whiten @ (total - self.noise_and_mean[1] - dipole)

    def waves(self, big):
        """Wavenumbers, and the amplitudes of the waves j_L(kr) that go with them."""
        if self.discrete:
            k = np.array(roots(big, 120)[:20]) / self.r_max
            return k, np.array([unit_norm(big, each, self.r_max) for each in k])
        k, dk = gauss([0, 0.005, 0.02, *np.arange(0.05, 1.26, 0.05)], 10)
        return k, k * np.sqrt(2 / np.pi * dk)

    def _responses(self, sigma_v):
        """For each L: the wavenumbers, and the answers to the waves' density and to their flow."""
        g, slope = (x * self.galaxies for x in self.smoothed(self.r, sigma_v))
        found = []
        for big in range(self.big_l + 1):
            k, amplitude = self.waves(big)
            j, dj = (_bessel_table(big)(np.outer(self.r, k), n) for n in (0, 1))
            found.append((k, (g * self.bias(self.r)) @ j * amplitude, slope @ dj / k * amplitude))
        return found

    def signal(self, power, beta, sigma_v=None):
        signal = 0
        for big, (k, density, flow) in enumerate(self.responses(sigma_v)):
            response = density + beta * flow
            w = self.w[:, big**2 : (big + 1) ** 2]
            signal += (w @ w.T) * (response * power(k) @ response.T)[np.ix_(self.a, self.a)]
        return signal

    def __call__(self, power, beta, sigma_v=None, shot_noise=1):
        d = self.data
        c = shot_noise * np.eye(len(d))
        c += self.whiten @ self.signal(power, beta, sigma_v) @ self.whiten.T
        chi_squared = d @ np.linalg.solve(c, d)
        return -(chi_squared + np.linalg.slogdet(c)[1] + len(d) * np.log(2 * np.pi)) / 2


def mask_of(completeness, nside=32):
    """A mask from a function of the Galactic x, y and z."""
    values = completeness(*hp.pix2vec(nside, np.arange(12 * nside**2)))
    return br.Mask(values.astype(float), coordinates="galactic")


def poisson_points(rng, density, mask, depth):
    """Directions and distances of unclustered galaxies, thinned by the mask."""
    r = np.linspace(1e-6, depth, 4000)
    within = cumulative_trapezoid(4 * np.pi * r**2 * density(r), r, initial=0)
    count = rng.poisson(within[-1])
    directions = rng.normal(size=(count, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    seen = rng.random(count) < mask.values[hp.vec2pix(mask.nside, *directions.T)]
    return directions[seen], np.interp(rng.uniform(0, within[-1], count), within, r)[seen]


def catalogue_of(directions, cz, frame="cmb", coordinates="galactic", **columns):
    lon, lat = hp.vec2ang(directions, lonlat=True)
    return br.Catalogue(lon=lon, lat=lat, cz=cz, coordinates=coordinates, frame=frame, **columns)
