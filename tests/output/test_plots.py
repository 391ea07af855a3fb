import copy
import itertools
import subprocess
import sys
from types import SimpleNamespace

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from matplotlib.path import Path
from matplotlib.text import Text

import bayesrsd as br
from bayesrsd.core.types import Points
from bayesrsd.output.plots import canvas, sky
from bayesrsd.sky.coordinates import lon_lat, rotation, unit_vectors
from bayesrsd.survey import summary
from bayesrsd.survey.light_cone import LightCone
from tests import deep
from tests.helpers import CDM_PRIORS, ROOT, STORED, small_likelihood

pytestmark = pytest.mark.filterwarnings("error")

TRUE = {"f_sigma_8": 0.4}
ON_AXES = ["plot_power", "plot_contours", "plot_counts", "plot_sky"]


@pytest.fixture(autouse=True)
def tidy():
    settings = dict(matplotlib.rcParams)
    yield
    plt.close("all")
    assert dict(matplotlib.rcParams) == settings


@pytest.fixture(scope="module")
def cdm():
    return br.load(STORED)


@pytest.fixture(scope="module")
def bands():
    like = small_likelihood(br.Bands([0.03, 0.045, 0.06, 0.08, 0.1]))
    priors = {"beta": br.Uniform(0, 2), "f": br.Normal(0, 0.2), "f_1": br.Uniform(-2, 1.5)}
    return br.sample(like, priors, seed=1, effective_samples=200, truth={"f_2": 0, "beta": 0.594})


@pytest.fixture(scope="module")
def far():
    """A deep survey about the celestial pole."""
    priors = {"f_sigma_8": br.Uniform(0, 1.5), "b_sigma_8": br.Uniform(0, 2), "gamma": 0.2}
    return br.sample(deep.likelihood(), priors | {"local_amplitude": 1}, sampler="grid", seed=1)


def assert_legible(fig):
    """No label leaves the figure, and none touches another."""
    fig.draw_without_rendering()
    labels = []
    for ax in fig.axes:
        labels += [ax.get_legend()] if ax.get_legend() else []
        if ax.axison:
            texts = [ax.title, ax.xaxis.label, ax.yaxis.label, *ax.texts]
            for axis in (ax.xaxis, ax.yaxis):
                low, high = sorted(axis.get_view_interval())
                texts += [t.label1 for t in axis.get_major_ticks() if low <= t.get_loc() <= high]
            labels += [text for text in texts if text.get_visible() and text.get_text()]
    boxes = {label: label.get_window_extent() for label in labels}
    for label, box in boxes.items():
        assert all(fig.bbox.padded(1).contains(*corner) for corner in box.get_points()), label
    # The box around a slanted label is mostly empty.
    upright = [label for label in labels if getattr(label, "get_rotation", int)() != 45]
    for one, other in itertools.combinations(upright, 2):
        assert not boxes[one].padded(-2).overlaps(boxes[other].padded(-2)), (one, other)


def graticule_labels(ax, monkeypatch):
    """Those that are drawn, checked in the same way. astropy draws them with one moving artist."""
    drawn, draw = [], Text.draw

    def record(text, renderer):
        if text.get_visible() and text.get_text().endswith((r"\circ$", "°")):
            drawn.append((text.get_text(), Text.get_window_extent(text, renderer)))
        draw(text, renderer)

    with monkeypatch.context() as patch:
        patch.setattr(Text, "draw", record)
        ax.figure.draw_without_rendering()
    # A notebook and a PDF crop the figure to this.
    crop = ax.get_tightbbox().padded(1)
    for label, box in drawn:
        assert all(crop.contains(*corner) for corner in box.get_points()), label
    for (one, first), (other, second) in itertools.combinations(drawn, 2):
        assert not first.padded(-2).overlaps(second.padded(-2)), (one, other)
    return [label for label, _ in drawn]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("plot", [*ON_AXES, "corner", "plot_traces"])
def test_each_plot_is_legible(cdm, plot):
    assert_legible(getattr(cdm, plot)())


@pytest.mark.parametrize("plot", ["corner", "plot_traces", "plot_power"])
def test_seven_parameters_are_legible(bands, plot):
    assert_legible(getattr(bands, plot)())


@pytest.mark.parametrize("plot", ON_AXES)
def test_a_plot_takes_the_users_axes(cdm, plot):
    fig = plt.figure(figsize=(9, 3))
    mine, other = fig.subfigures(1, 2)[0].subplots(1, 2)
    assert getattr(cdm, plot)(mine) is fig
    assert mine.has_data() and not other.has_data()
    assert plt.get_fignums() == [fig.number] and tuple(fig.get_size_inches()) == (9, 3)


def test_corner_and_traces_take_the_users_grid(cdm):
    fig, axes = plt.subplots(2, 2, figsize=(4, 4), layout="constrained")
    assert cdm.corner(fig=fig) is fig and tuple(fig.get_size_inches()) == (4, 4)
    assert axes[1, 0].get_xlabel() == r"$\beta$"
    with pytest.raises(br.InputError, match="2 × 1 axes"):
        cdm.plot_traces(fig)


def enclosed(contours, points):
    """The share of the points within each line of the contours, or each filled band."""
    return [
        np.mean(sum(Path(ring).contains_points(points) for ring in path.to_polygons()) % 2)
        for path in contours.get_paths()
    ]


def test_the_contours_hold_68_and_95_per_cent(cdm):
    fig = cdm.corner()
    shares = enclosed(fig.axes[2].collections[0], np.column_stack(list(cdm.draws.values())))
    assert shares == pytest.approx([0.95, 0.68], abs=0.01)
    assert legend(fig.axes[1]) == ["68%", "95%", "truth"]
    assert fig.axes[3].get_title() == r"$\Delta_{0.1} = 0.440 \pm 0.056$"
    assert fig.axes[0].get_title() == r"$\beta < 1.28$ (95%)"


SHAPES = {
    "round": lambda x, y: (x, y),
    "at an edge": lambda x, y: (abs(x), y + abs(x) / 2),
    "in a corner": lambda x, y: (abs(x), abs(y)),
    "ridge": lambda x, y: (x, x + 0.15 * y),
    "over decades": lambda x, y: (np.exp(1.5 * x), y),
    "two peaks": lambda x, y: (x + 3 * np.sign(y), y),
}


def with_draws(post, beta, delta_01):
    post = copy.deepcopy(post)
    post.draws = {"beta": beta, "delta_01": delta_01}
    return post


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("distinct", "repeats", "tolerance"), [(4000, 1, 0.01), (200, 5, 0.015)])
def test_the_contours_are_true_for_any_shape(cdm, caplog, shape, distinct, repeats, tolerance):
    draws = SHAPES[shape](*np.random.default_rng(0).normal(size=(2, distinct)).repeat(repeats, 1))
    (lines,) = with_draws(cdm, *draws).corner(truths={}).axes[2].collections
    assert enclosed(lines, np.column_stack(draws)) == pytest.approx([0.95, 0.68], abs=tolerance)
    assert not caplog.records


def test_an_overlay_shows_all_of_a_narrow_posterior_and_of_a_wide_one(cdm):
    draws = np.random.default_rng(0).normal(size=(2, 4000))
    runs = {"narrow": with_draws(cdm, *draws / 20), "wide": with_draws(cdm, *draws[:, :1000])}
    top, _, panel, _ = br.compare(runs).corner().axes
    for lines, run in zip(panel.collections, runs.values(), strict=True):
        points = np.column_stack(list(run.draws.values()))
        assert enclosed(lines, points) == pytest.approx([0.95, 0.68], abs=0.01)
    narrow, wide = (histogram.get_xy()[:, 1].max() for histogram in top.patches)
    assert top.get_ylim()[1] > narrow > 15 * wide and panel.get_xlim()[1] > 2.5


@pytest.mark.slow
def test_saving_imports_no_arviz_and_leaves_the_users_corner_whole(tmp_path):
    script = f"""
import sys, bayesrsd as br, matplotlib.pyplot as plt
br.load({str(STORED)!r}).save({str(tmp_path)!r})
assert "arviz" not in sys.modules and not plt.get_fignums()
print("saved", file=sys.stderr)
import corner
assert sys.modules["corner.corner"].arviz_corner
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0 and done.stderr.startswith("saved"), done.stderr


def test_one_derived_parameter_with_a_distant_truth(cdm):
    fig = cdm.corner(["sigma_8"], truths={"sigma_8": 1.5})
    (ax,) = fig.axes
    assert ax.lines[-1].get_xdata()[0] == 1.5 < ax.get_xlim()[1]
    assert_legible(fig)
    with pytest.raises(br.InputError, match="Did you mean 'sigma_8'"):
        cdm.corner(["sigma8"])


def test_a_quantity_that_cannot_vary_is_shown_as_fixed():
    post = br.sample(small_likelihood(), CDM_PRIORS | {"delta_01": 0.4}, sampler="grid", seed=1)
    assert ["b_sigma_8", "0.6239", "fixed"] in [line.split() for line in str(post).splitlines()]
    assert len(post.corner().axes) == 1
    with pytest.raises(br.InputError, match="both free"):
        post.plot_contours()


def test_band_powers_stand_at_their_medians_and_limits(bands):
    (ax,) = bands.plot_power().axes
    described = bands.summary["bands"]
    kinds = set()
    for i, bar in enumerate(ax.containers[:6]):
        limit = bands.summary["parameters"][f"f_{i + 1}"]["limit"]
        level = {"upper": 0.95, "lower": 0.05}.get(limit, 0.5)
        power = np.quantile(bands.derived[f"delta2_{i + 1}"], level)
        drawn = bar.lines[0].get_xydata()[0]
        assert drawn == pytest.approx([described["k_effective"][i], power], rel=0.01)
        kinds.add(limit)
    assert kinds > {"upper", "none"}
    assert {"marginal, 68%", "conditional", "95% upper limit"} <= set(legend(ax))


def test_the_likelihood_is_contoured_in_steps_of_a_half(cdm):
    (contours,) = cdm.plot_contours().axes[0].collections
    assert list(contours.levels) == [-5, -4.5, -4, -3.5, -3, -2.5, -2, -1.5, -1, -0.5]


@pytest.mark.parametrize("gap", [0.3, 17, 400])
def test_comparisons_are_legible(cdm, bands, gap):
    worse = copy.deepcopy(bands)
    worse.summary |= {"log_evidence": {"value": -316.7 - gap, "error": 0.1}, "information": 5}
    comparison = br.compare({"ΛCDM": cdm, "six band powers, with a long name " * 3: worse})
    fig = comparison.plot_evidence()
    assert_legible(fig)
    assert fig.axes[0].lines[0].get_xdata() == pytest.approx([0, -gap], abs=0.01)
    if gap == 17:
        assert_legible(comparison.plot_power())
        assert_legible(fig := comparison.corner())
        assert [ax.get_xlabel() for ax in fig.axes[2:]] == [r"$\beta$", r"$\Delta_{0.1}$"]


def test_other_surveys_are_overlaid_with_the_users_labels_and_colours(cdm, far):
    runs = {"near, $z < 0.04$": STORED, r"far $\bad{$": far}
    fig = br.corner(runs, ["f_sigma_8", "b_sigma_8"], colors=["red", (0, 0, 1)], truths=TRUE)
    assert_legible(fig)
    _, key, panel, _ = fig.axes
    assert legend(key) == ["near, $z < 0.04$", r"far \$\bad{\$", "truth"]
    for lines, run, colour in zip(panel.collections, (cdm, far), ("red", "blue"), strict=True):
        points = np.column_stack([(run.derived | run.draws)[n] for n in ("f_sigma_8", "sigma_8")])
        assert enclosed(lines, points) == pytest.approx([0.95, 0.68], abs=0.015)
        assert matplotlib.colors.same_color(lines.get_edgecolor()[0], colour)
    with pytest.raises(br.InputError, match=r"different data.*br\.corner"):
        br.compare(runs)


def test_an_overlay_shows_by_default_what_the_runs_share(cdm, bands):
    fig = br.corner({"a": cdm, "b": bands}, colors={"b": "green"}, labels={"beta": "$f/b$"})
    assert [ax.get_xlabel() for ax in fig.axes[2:]] == ["$f/b$", r"$\Delta_{0.1}$"]
    drawn = [matplotlib.colors.to_hex(x.get_edgecolor()) for x in fig.axes[0].patches]
    assert drawn == [canvas.BLUE.lower(), "#008000"]
    other = copy.deepcopy(bands)
    other.summary["bands"]["edges"][0] = 0.02
    assert [ax.get_xlabel() for ax in br.corner({"a": bands, "b": other}).axes] == [r"$\beta$"]
    assert legend(br.corner([STORED], "beta").axes[0]) == [STORED.name]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"names": ["f_1"]}, "that vary in a. 'f_1'"),
        ({"colors": ["red"]}, "2 runs need as many"),
        ({"colors": ["red", "bleu"]}, "'bleu', for b, is no colour"),
        ({"colors": {"c": "red"}}, "Unknown run to colour 'c'"),
        ({"labels": ["A", "B"]}, "labels are for the axes"),
        ({"labels": {"bta": "B"}}, "Did you mean 'beta'"),
        ({"truths": {"bta": 1}}, "Did you mean 'beta'"),
        ({"runs": {}}, "no run to plot"),
    ],
)
def test_a_bad_overlay_is_refused(cdm, bands, keys, message):
    with pytest.raises(br.InputError, match=message):
        br.corner(**{"runs": {"a": cdm, "b": bands}} | keys)
    assert not plt.get_fignums()


def test_a_grid_of_panels_is_drawn_as_matplotlibs_own_would_be():
    ours, theirs = plt.figure(), plt.figure()
    canvas.panels(ours, 1, 1, (2, 2), (0, 0))
    theirs.set_size_inches(ours.get_size_inches())
    theirs.add_axes(ours.axes[0].get_position())
    for fig in ours, theirs:
        fig.axes[0].plot([2, 5], [-3, 7])
        fig.canvas.draw()
    np.testing.assert_array_equal(ours.canvas.buffer_rgba(), theirs.canvas.buffer_rgba())


def test_a_gaussians_contours_are_its_ellipses(cdm):
    mixing = np.array([[1, 0], [-0.9, 0.4]])
    draws = mixing @ np.random.default_rng(0).normal(size=(2, 4000))
    (lines,) = with_draws(cdm, *draws).corner(truths={}).axes[2].collections
    for share, path in zip((0.95, 0.68), lines.get_paths(), strict=True):
        (ring,) = path.to_polygons()
        radii = np.hypot(*np.linalg.solve(mixing, ring.T))
        # The kernel holds some 30 draws at the outer contour, so its radius scatters by 3%.
        assert radii == pytest.approx(np.sqrt(-2 * np.log(1 - share)), rel=0.09)


def test_a_smooth_spectrum_stands_over_band_estimates_and_limits(cdm, far):
    assert not cdm.plot_power().axes[0].containers  # This format has none.
    post = copy.deepcopy(far)
    power = post.arrays["estimate_delta2"] = post.arrays["estimate_sd"]
    post.arrays["estimate_bounds"] = np.outer([0.5, 2, 3], power)
    post.arrays["estimate_bounds"][0, 0] *= -1
    assert_legible(fig := post.plot_power())
    (ax,) = fig.axes
    points, limits = (bars.lines[0].get_ydata().astype(float) for bars in ax.containers)
    assert points == pytest.approx(power[1:]) and limits == pytest.approx([3 * power[0]])
    ends = np.array(ax.containers[0].lines[2][1].get_segments())[:, :, 1]
    assert ends == pytest.approx(np.outer(power[1:], [0.5, 2]))
    assert {"band estimates, 68%", "95% upper limit"} <= set(legend(ax))
    (line,) = (x for x in ax.lines if x.get_label() == r"$k_\mathrm{max}$")
    assert ax.get_legend().get_window_extent().x1 < line.get_window_extent().x0


def test_the_legend_of_the_power_avoids_a_high_band(cdm):
    post = copy.deepcopy(cdm)
    band = {"k": [0.03], "delta2": [0.2], "edges": [[0], [0.04]], "bounds": [[0.1], [0.3], [0.4]]}
    post.arrays |= {f"estimate_{name}": np.array(x) for name, x in band.items()}
    assert_legible(fig := post.plot_power())
    (ax,) = fig.axes
    assert ax.get_legend().get_window_extent().y1 < ax.transData.transform([0.03, 0.2])[1]


def test_fixed_bands_have_no_windows_drawn(bands):
    fixed = copy.deepcopy(bands)
    fixed.draws = {"beta": fixed.draws["beta"]}
    assert bands.plot_power().axes[0].child_axes and not fixed.plot_power().axes[0].child_axes


def test_the_likelihood_has_the_corner_plots_axes_and_labelled_levels(cdm, far):
    for post in cdm, far:
        (ax,), panel = post.plot_contours().axes, post.corner().axes[2]
        assert (ax.get_xlabel(), ax.get_ylabel()) == (panel.get_xlabel(), panel.get_ylabel())
        assert [text.get_text() for text in ax.texts] == ["−4.5", "−2", "−0.5"]
        (lines,) = ax.collections
        assert (
            Path(lines.get_paths()[-1].vertices)
            .get_extents()
            .padded(1e-9)
            .contains(*ax.lines[0].get_xydata()[0])
        )


def test_a_deep_survey_has_redshifts_and_its_own_coordinates(cdm, far):
    assert not cdm.plot_counts().axes[0].child_axes
    assert_legible(fig := far.plot_counts())
    (ax,) = fig.axes
    (top,) = ax.child_axes
    place = top.transData.transform([0.25, 0])[0]
    distance = FlatLambdaCDM(100, 0.3).comoving_distance(0.25).value
    assert place == pytest.approx(ax.transData.transform([distance, 0])[0], abs=0.5)

    (ax,) = far.plot_sky().axes
    assert (
        ax.get_xlabel().startswith("Equatorial")
        and "completeness" in ax.child_axes[-1].get_ylabel()
    )
    (dots,) = ax.lines
    dec = ax.child_axes[0].wcs.wcs_pix2world(dots.get_xydata(), 0)[:, 1]
    assert dec.min() == pytest.approx(60, abs=0.1)


def test_the_whole_sky_is_centred_so_that_its_edge_misses_the_footprint():
    arrays, ax = footprint((170, 20, 75), (250, -30, 75)), canvas.axes(None)
    sky.sky(arrays, "icrs", ax)
    galaxies = unit_vectors(*arrays["sky_galaxies"]) @ rotation("galactic", "icrs").T
    centre = float(ax.child_axes[0].get_xticklabels()[2].get_text()[:-1])
    mean = lon_lat(galaxies.mean(axis=0))[0]
    assert "Mollweide" in ax.get_xlabel() and abs((centre - mean + 180) % 360 - 180) < 45
    ((image,), (dots,)) = ax.images, ax.lines
    low, high = np.reshape(image.get_extent(), (2, 2)).T
    shades = image.get_array().T
    cells = ((dots.get_xydata() - low) / (high - low) * shades.shape).astype(int)
    assert np.mean(shades[tuple(cells.T)] > 0) > 0.95


@pytest.mark.parametrize(("system", "centre"), [("galactic", "0°"), ("icrs", "180°")])
def test_an_open_sky_has_its_usual_centre(system, centre):
    (ax,) = sky.sky(footprint((0, 90, 91), (0, -90, 91)), system, canvas.axes(None)).axes
    assert ax.child_axes[0].get_xticklabels()[2].get_text() == centre


def test_text_is_escaped_for_whichever_typesetter_is_in_use():
    assert canvas.plain("_a $b$ 5%") == r" _a \$b\$ 5%"
    with matplotlib.rc_context({"text.usetex": True}):
        assert canvas.plain("_a $b$ 5%") == r"\_a \$b\$ 5\%"


def test_the_drawn_posteriors_have_the_quoted_intervals(cdm, bands):
    for post in (cdm, bands):
        diagonal = post.corner().axes[:: len(post.draws) + 1]
        for ax, (name, p) in zip(diagonal, post.result.parameters.items(), strict=True):
            quoted = {0.16: p.q16, 0.84: p.q84} | ({0.95: p.q95} if p.limit == "upper" else {})
            x, y = ax.patches[0].get_xy().T
            below = np.cumsum(np.diff(x) * y[1:])
            assert below == pytest.approx(np.mean(post.draws[name] < x[1:, None], 1), abs=0.002)
            drawn = np.interp(list(quoted), below, x[1:])
            # A histogram cannot say where in a bin the draws lie.
            assert drawn == pytest.approx(list(quoted.values()), abs=0.05 * p.sd)
            assert ax.get_ylim()[0] == 0


@pytest.mark.parametrize(("failed", "tolerance"), [(False, 0.01), (True, 0.08)])
def test_contours_from_a_coarse_grid_are_smooth_and_lie_on_their_levels(cdm, failed, tolerance):
    def drop(x, y):
        return -(x**2 + 1.2 * x * y + y**2) / 1.28 - 0.01 * x**4

    post, axis = copy.deepcopy(cdm), np.linspace(-4, 4.5, 16)
    values = drop(axis, axis[:, None]) + post.result.max_log_likelihood
    if failed:
        values[-2:] = -np.inf
    post.arrays |= {"surface": values, "surface_beta": axis, "surface_delta_01": axis}
    (contours,) = post.plot_contours().axes[0].collections
    for level, path in zip(contours.levels, contours.get_paths(), strict=True):
        assert drop(*path.vertices.T[::-1]) == pytest.approx(level, abs=tolerance)
        heading = np.unwrap(np.arctan2(*np.diff(path.vertices, axis=0).T))
        assert failed or np.degrees(abs(np.diff(heading))).max() < 6


def footprint(*fields):
    """The pictures of round fields, each a longitude, a latitude and a radius."""
    fields, rng = np.array(fields, dtype=float), np.random.default_rng(0)
    centres, radii = unit_vectors(*fields.T[:2]), np.radians(fields[:, 2])

    def inside(vectors):
        return 1.0 * (vectors @ centres.T > np.cos(radii)).any(axis=1)

    near = (centres + radii[:, None] * rng.normal(size=(1000, len(fields), 3))).reshape(-1, 3)
    near /= np.linalg.norm(near, axis=1, keepdims=True)
    mask, galaxies = SimpleNamespace(at=inside), near[inside(near) > 0]
    expected, found = SimpleNamespace(mask=mask), SimpleNamespace(points=Points(galaxies, 0, 0))
    expected.cone = LightCone(r_max=100)
    region = SimpleNamespace(histogram=lambda: [np.zeros((1,))] * 3, expected=expected, found=found)
    return summary.plot_arrays([region])


@pytest.mark.parametrize(
    ("fields", "name", "count"),
    [
        ([(0, 90, 80), (0, -90, 80)], "Mollweide", 1),
        ([(lon, 0, 12) for lon in range(0, 360, 20)], "Mollweide", 1),
        ([(0, 90, 40)], "Lambert", 1),
        ([(0.1, 42, 0.5)], "Lambert", 1),
        ([(100, lat, 1.5) for lat in range(-40, 40, 2)], "Lambert", 1),
        ([(200, 70, 45), (100, -60, 30)], "Lambert", 2),
        ([(237, 42, 1), (200, 10, 1)], "Lambert", 2),
    ],
    ids=["most", "ring", "pole", "degree", "stripe", "caps", "fields"],
)
def test_the_view_suits_the_footprint(monkeypatch, fields, name, count):
    arrays, ax = footprint(*fields), canvas.axes(None)
    assert_legible(sky.sky(arrays, "galactic", ax))
    assert name in ax.get_xlabel() and len(ax.images) == count
    dots = [line.get_xydata() for line in ax.lines if line.get_rasterized()]
    assert sum(map(len, dots)) == arrays["sky_galaxies"].shape[1]
    for image, places in zip(ax.images, dots, strict=True):
        low, high = np.reshape(image.get_extent(), (2, 2)).T
        shades = image.get_array().T
        under = shades[tuple(((places - low) / (high - low) * shades.shape).astype(int).T)]
        assert np.mean(under > 0) > 0.95
        assert np.ptp(places[:, 0]) > 0.75 * (high - low)[0]
    assert len(graticule_labels(ax, monkeypatch)) >= 4 * count
    ax.figure.canvas.draw()
    red, _, blue, _ = np.asarray(ax.figure.canvas.buffer_rgba(), dtype=int).T
    assert np.sum(blue > red + 50) > 500  # Nothing hides the galaxies.


@pytest.mark.parametrize(
    ("field", "labels"),
    [
        ((0, -42, 0.5), ["l={0}", "l={359.5}", "b={-41.8}", "b={-42}", "b={-42.2}"]),
        ((0, -90, 40), ["b={-60}", "b={-75}"]),
    ],
    ids=["field", "pole"],
)
def test_the_graticule_is_labelled_in_full(monkeypatch, field, labels):
    (ax,) = sky.page(footprint(field), "galactic", plt.figure()).axes
    assert_legible(ax.figure)
    assert {rf"${label}^\circ$" for label in labels} <= set(graticule_labels(ax, monkeypatch))


def test_the_whole_skys_graticule_lies_on_its_galaxies():
    arrays, ax = footprint((0, 90, 80), (0, -90, 80)), canvas.axes(None)
    arrays["sky_galaxies"] = np.array([[120.0], [30.0]])
    sky.sky(arrays, "galactic", ax).draw_without_rendering()
    (over, _), (dot,) = ax.child_axes, ax.lines
    (x,) = (t.get_position()[0] for t in over.get_xticklabels() if "120" in t.get_text())
    (crossing,) = over.transData.transform([[x, np.radians(30)]])
    assert ax.transData.transform(dot.get_xydata())[0] == pytest.approx(crossing, abs=0.5)


@pytest.mark.parametrize("f_sky", [0.1, 1])
def test_the_projections_keep_areas_and_have_east_on_the_left(f_sky):
    rng = np.random.default_rng(0)
    lon, lat, step = rng.uniform(20, 100, 200), rng.uniform(-20, 60, 200), 0.01
    (view,) = sky.views(points := unit_vectors(lon, lat), f_sky, "galactic")
    places = sky.project(view.wcs, points)
    east = sky.project(view.wcs, unit_vectors(lon + step, lat)) - places
    north = sky.project(view.wcs, unit_vectors(lon, lat + step)) - places
    area = np.linalg.det(np.stack([north, east], axis=1))
    assert area == pytest.approx(step**2 * np.cos(np.radians(lat)), rel=0.005)


def test_a_small_field_is_recorded_finely():
    arrays, turn = footprint((0, 0, 0.5)), np.linspace(0, 2 * np.pi, 50)
    for radius, shade in ((0.48, 255), (0.52, 0)):
        ring = unit_vectors(radius * np.cos(turn), radius * np.sin(turn))
        assert set(summary.mask_at(arrays, ring)) == {shade}


def test_the_counts_say_what_they_are_set_against(cdm):
    assert legend(cdm.plot_counts().axes[0]) == ["galaxies", "selection function"]
    post = copy.deepcopy(cdm)
    post.summary["selection"]["kind"] = "randoms"
    assert legend(post.plot_counts().axes[0]) == ["galaxies", "randoms"]


@pytest.mark.parametrize(("low", "limit"), [(-0.81, "none"), (-3, "lower")])
def test_a_band_that_peaks_above_its_prior_is_no_upper_limit(low, limit):
    priors = {"beta": 0.6, "f_1": br.Uniform(-2, 1.5), "f_2": br.Uniform(low, -0.8)}
    post = br.sample(small_likelihood(br.Bands([0.04])), priors, sampler="grid", seed=1)
    assert post.result.parameters["f_2"].limit == limit
    assert any("f_2" in x and "peaks beyond -0.8" in x for x in post.warnings)
    (ax,) = post.plot_power().axes
    drawn, draws = ax.containers[1].lines[0].get_ydata()[0], post.derived["delta2_2"]
    assert drawn == pytest.approx(np.quantile(draws, 0.05 if limit == "lower" else 0.5), rel=1e-3)
    assert ("95% lower limit" in legend(ax)) == (limit == "lower")
    assert "95% upper limit" not in legend(ax) or post.result.parameters["f_1"].limit == "upper"
