"""The Wiener filter, against a sum over plane waves and against its own statistics."""

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from click.testing import CliRunner

import bayesrsd as br
from bayesrsd import cli
from bayesrsd.fields.wiener import Wiener
from bayesrsd.harmonics.flow import Quantity
from bayesrsd.likelihood.likelihood import analysis_of
from bayesrsd.sky.coordinates import lon_lat, rotation, unit_vectors
from tests import deep
from tests.box import filtered, radial_velocities, slowing, waves_of
from tests.helpers import (
    BRIEF,
    CDM_PRIORS,
    small_likelihood,
    whiten,
    write_config,
)

POINT = {"beta": 0.5, "delta_01": 0.42, "gamma": 0.2}
PLACES = np.array(
    [[308, 140, 58, 312, 45, 100], [18, -22, 88, 31, 5, 60], [42, 52, 72, 3, 25, 125]]
)


@pytest.fixture(scope="module")
def fields():
    return br.reconstruct(small_likelihood(), POINT)


@pytest.fixture(scope="module", params=["sphere", "survey"])
def box(request):
    return waves_of(request.param)


@pytest.mark.slow
def test_every_field_matches_a_wiener_filter_of_plane_waves(box):
    like, signal, wave, size, shift = box
    fields, outward = br.reconstruct(like, {"beta": 0.7}), unit_vectors(*PLACES[:2])
    at, k = size * np.exp(-1j * PLACES[2, :, None] * outward @ wave), np.linalg.norm(wave, axis=0)
    radial, turn = radial_velocities(box, outward, PLACES[2]), rotation("galactic", "icrs")
    top_hat = 3 * (np.sin(40 * k) - 40 * k * np.cos(40 * k)) / (40 * k) ** 3
    cases = [
        (fields.density(*PLACES, smoothing=8), at * np.exp(-((8 * k) ** 2) / 2)),
        (fields.velocity(*PLACES), radial),
        (
            fields.velocity_vector(*lon_lat(turn @ outward[0]), 42, coordinates="icrs"),
            100 * at[0] * (turn @ shift),
        ),
        (fields.bulk_flow(40), 100 * size * top_hat * shift),
    ]
    for i, (found, responses) in enumerate(cases):
        mean, covariance = filtered(like, signal, responses, slowing(box) if i else 1)
        sd = covariance.diagonal() ** 0.5
        assert found.sd == pytest.approx(sd, rel=5e-3)
        assert abs(found.mean - mean).max() < 0.01 * abs(mean).max()
    expected = filtered(like, signal, radial, slowing(box))[1]
    assert fields.velocity_covariance(*PLACES) == pytest.approx(expected, abs=5e-3 * expected.max())


@pytest.mark.slow
def test_on_gaussian_draws_the_covariance_gives_the_right_chi_squared(box):
    like, signal, _, size, _ = box
    rng, analysis, total = np.random.default_rng(1), analysis_of(like), 0
    lon, lat, r = rng.uniform([0, -90, 10], [360, 90, 130], (40, 3)).T
    outward = unit_vectors(lon, lat)
    radial = radial_velocities(box, outward, r)
    inverse = np.linalg.inv(br.reconstruct(like, {"beta": 0.7}).velocity_covariance(lon, lat, r))
    own, colour = analysis.data, np.linalg.inv(whiten(analysis.modes[0], np.eye(len(signal))))
    for _ in range(12):
        amplitudes, others = rng.standard_normal((2, len(size), 2)) @ [1, 1j]
        analysis.data = ((signal @ amplitudes).real + rng.standard_normal(len(signal))) @ colour
        found = br.reconstruct(like, {"beta": 0.7}).velocity(lon, lat, r)
        flows = slowing(box) * amplitudes + (1 - slowing(box) ** 2) ** 0.5 * others
        miss = (radial @ flows).real - found.mean
        total += miss @ inverse @ miss
    analysis.data = own
    assert total == pytest.approx(480, abs=4 * 960**0.5)


def test_points_keep_their_shape_and_far_ones_get_the_prior(fields, caplog):
    found = fields.velocity([[10], [200]] * u.deg, [30, 40, 50], [[50], [5000]])
    assert (
        found.mean.shape == found.sd.shape == (2, 3) and "3 of 6 points lie outside" in caplog.text
    )
    assert not found.mean[1].any() and found.inside.tolist() == [[True] * 3, [False] * 3]
    k = np.geomspace(1e-5, 30, 5000)
    power = br.CDM()(k, delta_01=0.42, gamma=0.2)
    prior = 50 * np.sqrt(np.trapezoid(power, k) / (6 * np.pi**2))
    assert found.sd[1] == pytest.approx(prior, rel=1e-3) and (found.sd[0] < 0.9 * prior).all()
    assert fields.density(10, 30, 0).mean.shape == () and fields.density([], [], []).sd.shape == (
        0,
    )


def test_no_flow_appears_where_the_surveys_reach_ends(fields):
    r = np.arange(480, 560, 0.4)
    found = fields.velocity_vector(308, 18, r)
    assert max(abs(found.mean).max(), np.ptp(found.sd)) < 0.01 * found.sd.min()


def test_a_maps_errors_take_one_draw_only_where_it_serves():
    like, quantities = small_likelihood(k_max=0.06), [Quantity("density", 10), Quantity("radial")]
    model, points = analysis_of(like).model, (unit_vectors(*PLACES[:2]), 1.0 * PLACES[2])
    for amplitudes, most in ([0.41, 0.42, 0.43, 0.44], 1), ([0.2, 0.2, 0.2, 0.6], 4):
        draws = [model.point(POINT | {"delta_01": x}) for x in amplitudes]
        wiener = Wiener(analysis_of(like), {n: np.array([[x[n]] for x in draws]) for n in draws[0]})
        expected = wiener.moments(quantities, *points)[:, 1]
        assert wiener.errors(quantities, *points) == pytest.approx(expected, rel=0.015)
        assert len(wiener._enough(quantities)) == most


def test_a_redshift_is_the_distance_plus_the_flow(fields):
    lon, lat, r = PLACES
    cz = 100 * r + fields.velocity(lon, lat, r).mean
    assert fields.velocity(lon, lat, cz=cz).r == pytest.approx(r, abs=0.05)
    assert fields.corrected_redshift(lon, lat, cz).mean == pytest.approx(100 * r, abs=5)


@pytest.mark.parametrize("spectrum", [br.CDM(), br.Bands([0.05])])
@pytest.mark.slow
def test_a_posterior_adds_the_variance_of_its_means(spectrum):
    like = small_likelihood(spectrum, k_max=0.07)
    post = br.sample(like, sampler="grid", seed=1, progress=False)
    # An independent average, over draws at even quantiles of β.
    order = np.argsort(post.draws["beta"])[200::400]
    points = [{name: x[i] for name, x in post.draws.items()} for i in order]
    fixed = {"gamma": 0.2} if spectrum.kind == "cdm" else {}
    each = [br.reconstruct(like, point | fixed).velocity(*PLACES) for point in points]
    means, variances = np.array([[x.mean, x.sd**2] for x in each]).transpose(1, 0, 2)
    fields = br.reconstruct(like, post)
    found = fields.velocity(*PLACES)
    # Where β is not all that matters, 20 draws and 24 differ by 0.3 of their scatter, at 1σ.
    tolerance = (0.3 if spectrum.kind == "cdm" else 0.9) * means.std(axis=0)
    assert (abs(found.mean - means.mean(axis=0)) < tolerance).all()
    if spectrum.kind == "cdm":
        expected = np.sqrt(variances.mean(axis=0) + means.var(axis=0))
        assert found.sd == pytest.approx(expected, rel=0.1)
    # A band's power has a long tail, so the prior's variance is taken over every draw.
    k, every = np.geomspace(1e-5, 30, 2000), {name: x[:, None] for name, x in post.draws.items()}
    spectra = like.spectrum.power(k, {"gamma": 0.2, "n_s": np.ones((1, 1))} | every)
    priors = np.trapezoid((100 * every["beta"]) ** 2 * spectra, k) / (6 * np.pi**2)
    error = priors.std() / 240**0.5
    assert fields.velocity(0, 0, 5000).sd ** 2 == pytest.approx(priors.mean(), abs=3 * error)
    assert fields.velocity_covariance(*PLACES).diagonal() == pytest.approx(found.sd**2, rel=1e-5)
    with pytest.raises(br.InputError, match=r"other data or another model, in k_max"):
        br.reconstruct(small_likelihood(spectrum, k_max=0.06), post)
    with pytest.raises(br.InputError, match="in spectrum"):
        br.reconstruct(like.with_spectrum(br.PowerLaw()), post)


@pytest.mark.slow
def test_each_region_informs_its_own_sky():
    north, south = deep.survey(), deep.survey(1, dec=(-90, -65))
    both, alone = (
        br.reconstruct(deep.likelihood(x, z_pivot=0.25), deep.POINT)
        for x in ([north, south], south)
    )
    found, expected = (
        x.density([0, 90], -80, 700, smoothing=30, coordinates="icrs") for x in (both, alone)
    )
    assert found.mean == pytest.approx(expected.mean, abs=1e-3) and found.inside.all()
    assert (found.sd < 0.8 * alone.density(0, 80, 700, smoothing=30, coordinates="icrs").sd).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "`r` or else"),
        ({"r": [5, np.nan]}, "Point 1 is at"),
        ({"r": -3}, "no negative distance"),
        ({"cz": 0.02}, "look like redshifts"),
        ({"r": 9, "smoothing": -1}, "not negative"),
        ({"r": 9, "coordinates": "galatic"}, "Did you mean"),
    ],
)
def test_bad_points_are_refused(fields, keys, message):
    with pytest.raises(br.InputError, match=message):
        fields.density(10, 20, **keys)


def test_the_cube_holds_the_fields_at_its_world_coordinates(fields):
    cube = fields.cube(40)
    pixels = np.random.default_rng(0).integers(0, 40, (60, 3))
    positions = WCS(cube[0].header).all_pix2world(pixels, 0)
    points = *lon_lat(positions), np.linalg.norm(positions, axis=1)
    asked = (fields.density, fields.velocity, fields.velocity_vector)
    density, radial, whole = (each(*points, coordinates="supergalactic") for each in asked)
    for name, found in [("DENSITY", density), ("VELOCITY", radial)]:
        mean, sd = (cube[x].data[*pixels.T[::-1]] for x in (name, f"{name}_SD"))
        assert (abs(mean - found.mean) < 0.05 * found.sd).all()
        assert sd == pytest.approx(found.sd, rel=0.05)
    assert cube["VY"].data[*pixels.T[::-1]] == pytest.approx(
        whole.mean[:, 1], abs=0.05 * whole.sd.min()
    )


@pytest.mark.slow
def test_the_command_writes_the_cube_the_report_and_the_users_table(tmp_path):
    config, run, out = write_config(tmp_path / "a.toml"), tmp_path / "run", tmp_path / "out"
    like = br.load_config(config).likelihood
    post = br.sample(like, CDM_PRIORS, sampler="grid", seed=1, out=run, progress=False)
    (tmp_path / "sn.csv").write_text("name,l,b,zcmb\nSN A,308,18,0.014\nSN B,1,2,\nSN C,9,50,0.2\n")
    arguments = ["fields", config, "--run", run, "--at", tmp_path / "sn.csv", "--out", out]
    arguments += ["--column", "z=zcmb", "--cells", 32]
    assert CliRunner().invoke(cli.commands, list(map(str, arguments))).exit_code == 0
    table = Table.read(out / "velocities.ecsv")
    expected = br.reconstruct(like, post).velocity(308, 18, cz=0.014 * 299_792.458)
    assert table["v_pec"][0] == pytest.approx(expected.mean, abs=0.01)
    assert table["name"].tolist() == ["SN A", "SN B", "SN C"]
    assert table["in_survey"].tolist() == [True, None, False]
    assert fits.getheader(out / "fields.fits", "VELOCITY")["BUNIT"] == "km/s"
    assert "1 of its 3 rows lie outside" in (out / "report.html").read_text("utf-8")


@pytest.mark.parametrize("kind", ["table", "function", "bands"])
def test_a_posterior_of_a_spectrum_with_other_values_is_refused(kind):
    def like(gamma):
        k = np.geomspace(1e-4, 10, 60)
        table = br.Tabulated((k, br.CDM()(k, delta_01=1, gamma=gamma)), units="h/Mpc")
        spectra = {"table": table, "function": lambda k, delta_01: table(k, delta_01=delta_01)}
        return small_likelihood(spectra.get(kind, br.Bands([0.03], table)), k_max=0.05)

    priors = {"f": br.Uniform(-1, 1)} if kind == "bands" else {"delta_01": br.Uniform(0.1, 1)}
    priors |= {"beta": 0.5, "local_amplitude": 1}
    post = br.sample(like(0.2), priors, **BRIEF)
    assert br.reconstruct(like(0.2), post).parameters["beta"] == 0.5
    with pytest.raises(br.InputError, match="the values of its spectrum"):
        br.reconstruct(like(0.21), post)
