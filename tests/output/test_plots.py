import copy
import itertools

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.path import Path

import bayesrsd as br
from bayesrsd.output.plots import canvas
from tests.helpers import CDM_PRIORS, ROOT, small_likelihood

pytestmark = pytest.mark.filterwarnings("error")

ON_AXES = ["plot_power", "plot_contours", "plot_counts", "plot_sky"]


@pytest.fixture(autouse=True)
def tidy():
    settings = dict(matplotlib.rcParams)
    yield
    plt.close("all")
    assert dict(matplotlib.rcParams) == settings


@pytest.fixture(scope="module")
def cdm():
    return br.load(ROOT / "tests" / "fixtures" / "format-1")


@pytest.fixture(scope="module")
def bands():
    like = small_likelihood(br.Bands([0.03, 0.045, 0.06, 0.08, 0.1]))
    priors = {"beta": br.Uniform(0, 2), "f": br.Normal(0, 0.2), "f_1": br.Uniform(-2, 1.5)}
    return br.sample(like, priors, seed=1, effective_samples=200, truth={"f_2": 0, "beta": 0.594})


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


def test_the_contours_hold_68_and_95_per_cent(cdm):
    fig = cdm.corner()
    points = np.column_stack(list(cdm.draws.values()))
    inside = [
        sum(Path(ring).contains_points(points) for ring in path.to_polygons()) % 2
        for path in fig.axes[2].collections[-1].get_paths()
    ]
    # Smoothing widens them a little.
    assert np.mean(inside, axis=1) == pytest.approx([0.96, 0.71], abs=0.035)
    assert legend(fig.axes[1]) == ["68%", "95%", "truth"]
    assert fig.axes[3].get_title() == r"$\Delta_{0.1} = 0.440 \pm 0.056$"
    assert fig.axes[0].get_title() == r"$\beta < 1.28$ (95%)"


def test_one_derived_parameter_with_a_distant_truth(cdm):
    fig = cdm.corner(["sigma_8"], truths={"sigma_8": 1.5})
    (ax,) = fig.axes
    assert ax.lines[0].get_xdata()[0] == 1.5 < ax.get_xlim()[1]
    assert_legible(fig)
    with pytest.raises(br.InputError, match="Did you mean 'sigma_8'"):
        cdm.corner(["sigma8"])


def test_a_quantity_that_cannot_vary_is_shown_as_fixed():
    post = br.sample(small_likelihood(), CDM_PRIORS | {"delta_01": 0.4}, sampler="grid", seed=1)
    assert ["sigma_8", "0.6239", "fixed"] in [line.split() for line in str(post).splitlines()]
    assert len(post.corner().axes) == 1
    with pytest.raises(br.InputError, match="both free"):
        post.plot_contours()


def test_band_powers_stand_at_their_medians_and_limits(bands):
    (ax,) = bands.plot_power().axes
    described = bands.summary["bands"]
    kinds = set()
    for i, bar in enumerate(ax.containers[:6]):
        limit = bands.summary["parameters"][f"f_{i + 1}"]["limit"] in ("upper", "none")
        power = np.quantile(bands.derived[f"delta2_{i + 1}"], 0.95 if limit else 0.5)
        drawn = bar.lines[0].get_xydata()[0]
        assert drawn == pytest.approx([described["k_effective"][i], power], rel=0.01)
        kinds.add(limit)
    assert kinds == {True, False}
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


def test_text_is_escaped_for_whichever_typesetter_is_in_use():
    assert canvas.plain("_a $b$ 5%") == r" _a \$b\$ 5%"
    with matplotlib.rc_context({"text.usetex": True}):
        assert canvas.plain("_a $b$ 5%") == r"\_a \$b\$ 5\%"
