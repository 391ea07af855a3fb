import numpy as np
import pytest

import bayesrsd as br
from tests.helpers import STORED


@pytest.fixture
def post():
    return br.load(STORED)


def test_the_table_sets_marginal_beside_conditional_errors(post):
    lines = [" ".join(line.split()) for line in str(post).splitlines()]
    assert lines[0] == "parameter mean ± sd 68% marginal max. L conditional sd truth"
    assert lines[2] == "beta 0.48 ± 0.39 [0.12, 0.86] 0.11 - 0.59 upper limit only: < 1.28 (95%)"
    assert lines[3] == "delta_01 0.440 ± 0.056 [0.383, 0.495] 0.482 0.037 0.420"
    assert lines[4] == "b_sigma_8 0.687 ± 0.087 [0.597, 0.773] derived"
    assert "ln Z = -316.70 ± 0.01." in lines
    assert "<td>0.440 ± 0.056</td>" in post._repr_html_()


def test_a_run_that_has_not_converged_says_so(post):
    post.summary |= {"converged": False, "warnings": ["Too few <steps>."]}
    assert not post.converged
    assert "grid has NOT CONVERGED" in str(post) and "Warning: Too few <steps>." in str(post)
    assert post._repr_html_().startswith("<p><b>Warning:</b> Too few &lt;steps&gt;.")


def test_the_latex_table(post):
    lines = post.to_latex().splitlines()
    assert (lines[0], lines[-1]) == (r"\begin{tabular}{lcc}", r"\end{tabular}")
    assert lines[4] == r"$\beta$ & $< 1.28$ (95\%) & -- \\"
    low, median, high = np.quantile(post.draws["delta_01"], [0.16, 0.5, 0.84])
    value = f"{median:.3f}^{{+{high - median:.3f}}}_{{-{median - low:.3f}}}"
    assert lines[5] == rf"$\Delta_{{0.1}}$ & ${value}$ & $0.037$ \\"
    assert r"$\ln Z$ & $-316.70 \pm 0.01$ & -- \\" in lines
