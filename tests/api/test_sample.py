import numpy as np
import pytest
from scipy import stats

import bayesrsd as br
from bayesrsd.likelihood.likelihood import analysis_of
from tests.helpers import BRIEF, small_likelihood, write_config


@pytest.mark.usefixtures("no_plots")
@pytest.mark.slow
def test_the_saved_config_gives_the_same_run_again(tmp_path):
    analysis = {"bias": {"r": [0, 120], "b": [0.9, 1.1]}, "weight_power": 5000}
    config = write_config(tmp_path / "a.toml", analysis=analysis, mask={"galactic_cut": 15})
    like = br.load_config(config).likelihood.with_spectrum(br.Bands([0.05], gamma=0.3))
    priors = {"beta": br.TruncatedNormal(0.5, 0.3, 0, 2), "f_1": 0, "f_2": br.Normal(0, 0.5)}
    first = br.sample(like, priors, effective_samples=100, out=tmp_path / "run")

    setup = br.load_config(tmp_path / "run" / "config.toml")
    again = br.sample(setup.likelihood, setup.priors, **setup.sampling)
    assert again.summary["seed"] == first.summary["seed"]
    np.testing.assert_allclose(again.draws["f_2"], first.draws["f_2"], atol=1e-6)
    assert first.config["versions"]["bayesrsd"] == br.__version__


def test_a_taken_folder_is_refused_before_any_work(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    like = small_likelihood()
    with pytest.raises(br.InputError, match="already exists"):
        br.sample(like, out=tmp_path)
    assert "modes" not in vars(analysis_of(like).model.galaxies[0])


def test_priors_with_no_end_are_saved(tmp_path):
    priors = {"beta": br.TruncatedNormal(0.5, 0.3, 0, np.inf), "delta_01": stats.gamma(4, 0, 0.1)}
    result = br.sample(small_likelihood(), priors | {"gamma": 0.2}, **BRIEF)
    result.save(tmp_path / "run")
    summary = br.load(tmp_path / "run").summary
    assert summary["priors"]["beta"] == {"truncated_normal": [0.5, 0.3, 0, "Infinity"]}
    assert summary["parameters"]["beta"]["prior_range"] == [0, None]
