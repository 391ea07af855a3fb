import json
import shutil
import zipfile

import numpy as np
import pytest

import bayesrsd as br
from bayesrsd.output import storage
from bayesrsd.output.plots import canvas
from tests.helpers import ROOT, STORED, write_config
from tests.references import GAUSSIAN

PLOTS = {f"{name}.png" for name in ("corner", "traces", "power", "counts", "sky", "contours")}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A run and its folder, whose catalogue has since been deleted."""
    folder = tmp_path_factory.mktemp("saved")
    catalogue = shutil.copy(ROOT / "bayesrsd" / "demo" / "mock.csv.gz", folder)
    setup = br.load_config(write_config(folder / "a.toml", catalogue={"path": "mock.csv.gz"}))
    post = br.sample(
        setup.likelihood, setup.priors | GAUSSIAN, sampler="grid", seed=3, out=folder / "run"
    )
    (folder / catalogue).unlink()
    return post, folder / "run"


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(STORED, tmp_path / "run")


def test_a_run_is_restored_without_its_catalogue(saved):
    post, folder = saved
    loaded = br.load(folder)
    assert loaded.summary == post.summary
    assert (str(loaded), loaded.to_latex()) == (str(post), post.to_latex())
    for part in ("draws", "derived", "arrays", "config"):
        np.testing.assert_equal(getattr(loaded, part), getattr(post, part))


def test_the_summary_is_strict_json_with_the_promised_keys(saved):
    summary = json.loads((saved[1] / "summary.json").read_text(), parse_constant=pytest.fail)
    assert (summary["format_version"], summary["sampler"], summary["seed"]) == (1, "grid", 3)
    assert (summary["n_galaxies"], summary["n_modes"]) == (8271, 148)
    assert summary["converged"] is True and summary["effective_samples"] >= 2000
    expected = {"mean": 0.441, "sd": 0.056, "q16": 0.383, "median": 0.442, "q84": 0.496}
    for key, value in (expected | {"conditional_sd": 0.037}).items():
        assert summary["parameters"]["delta_01"][key] == pytest.approx(value, abs=0.004)
    assert summary["parameters"]["beta"]["conditional_sd"] is None  # It runs into β = 0.
    assert summary["derived"]["sigma_8"]["mean"] == pytest.approx(0.687, abs=0.005)
    assert summary["log_evidence"] == pytest.approx({"value": -316.70, "error": 0}, abs=0.02)


def test_json_has_no_room_for_nan(tmp_path):
    with pytest.raises(ValueError, match="JSON"):
        storage.write_json(tmp_path / "a.json", {"mean": np.nan})


def test_the_folder_holds_the_promised_files_and_no_pickle(saved):
    folder = saved[1]
    assert {path.name for path in folder.iterdir()} == PLOTS | {
        "summary.json", "posterior.nc", "arrays.npz", "config.toml", "report.html", "table.tex",
        "chain.txt", "chain.paramnames", "chain.ranges", ".manifest.json",
    }  # fmt: skip
    assert not any(path.read_bytes().startswith(b"\x80") for path in folder.iterdir())
    with np.load(folder / "arrays.npz", allow_pickle=False) as arrays:
        assert {array.dtype.kind for array in arrays.values()} <= set("fiu")
    assert not list(folder.parent.glob(".*"))


def test_the_stored_run_still_loads_and_redraws(tmp_path):
    post = br.load(STORED)
    assert post.draws["beta"].mean() == pytest.approx(0.483137, abs=1e-6)
    assert post.derived["sigma_8"].mean() == pytest.approx(0.687022, abs=1e-6)
    assert post.summary["log_evidence"]["value"] == pytest.approx(-316.69996, abs=1e-5)
    post.save(tmp_path / "again", pdf=True)
    assert {path.name for path in (tmp_path / "again").glob("*.png")} == PLOTS
    for plot in PLOTS:  # Each is a small PDF too, with TrueType fonts.
        content = (tmp_path / "again" / plot).with_suffix(".pdf").read_bytes()
        assert b"/FontFile2" in content and b"/Type3" not in content and len(content) < 400_000
        assert (b"/Subtype /Image" in content) == (plot in ("sky.png", "traces.png"))
    canvas.save(tmp_path / "later.png", post.plot_counts)
    assert not (tmp_path / "later.pdf").exists()
    with pytest.raises(br.InputError, match="overwrite=True"):
        post.save(tmp_path / "again")


def test_a_newer_format_is_refused(copy):
    (copy / "summary.json").write_text('{"format_version": 2}')
    with pytest.raises(br.InputError, match=r"format version 2.*Upgrade"):
        br.load(copy)


@pytest.mark.parametrize("name", ["summary.json", "posterior.nc", "arrays.npz", "config.toml"])
@pytest.mark.parametrize("damage", ["missing", "garbled", "cut short"])
def test_a_damaged_folder_is_named(copy, name, damage):
    content = (copy / name).read_bytes()
    (copy / name).unlink()
    if damage != "missing":
        (copy / name).write_bytes(b"[1, 2]]" if damage == "garbled" else content[:25])
    with pytest.raises(br.InputError) as error:
        br.load(copy)
    assert str(copy) in str(error.value)


def test_a_pickle_planted_in_a_run_is_not_opened(copy):
    with zipfile.ZipFile(copy / "arrays.npz", "a") as archive, archive.open("x.npy", "w") as file:
        np.save(file, np.array([{}]), allow_pickle=True)
    with pytest.raises(br.InputError, match="damaged"):
        br.load(copy)


def test_identifiers_are_distinct_and_usual_names_unchanged():
    names = ["beta", "a/b", "a b", "draw", "", "Γ"]
    assert storage.identifiers(names) == ["beta", "a_b", "a_b_", "draw_", "_", "Γ"]
