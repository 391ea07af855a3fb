import json
import logging
import re
import shutil
import signal
import subprocess
import sys

import healpy as hp
import numpy as np
import pytest
from matplotlib.figure import Figure

import bayesrsd as br
from bayesrsd.cli import main
from bayesrsd.likelihood.galaxies import observable
from bayesrsd.output.plots import canvas
from tests import deep, flows
from tests.helpers import DEMO, STORED, mpiexec, write_config

TINY = {"k_max": 0.07}


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a command in this process, for its exit status, stdout and stderr.

    Plots are drawn, but their files are left empty: tests/output renders them.
    """
    logger = logging.getLogger("bayesrsd")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(Figure, "savefig", lambda _, path, **__: path.touch())

    def run(*arguments):
        monkeypatch.setattr(logger, "handlers", [])
        monkeypatch.setattr(sys, "argv", ["bayesrsd", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    yield run
    logger.setLevel(logging.NOTSET)


def test_run_writes_the_table_to_stdout_and_never_overwrites_unasked(command, tmp_path):
    config = write_config(
        tmp_path / "small.toml", analysis=TINY, sampler={"effective_samples": 200}
    )
    arguments = ("run", config, "--sampler", "grid", "--seed", 5, "--truth", "beta=0.594")
    status, out, err = command(*arguments)
    post = br.load(tmp_path / "chains" / "small")
    assert (status, out) == (0, f"{post}\n")
    assert "report.html" in err and "GB" in err
    assert [post.summary[k] for k in ("sampler", "seed", "truth")] == ["grid", 5, {"beta": 0.594}]

    status, _, err = command(*arguments)
    assert status == 2 and "--overwrite" in err
    assert command(*arguments, "--resume")[:2] == (0, out)


def test_several_configs_share_their_data_and_give_what_each_does_alone(
    command, tmp_path, monkeypatch
):
    built, modes = [], observable.Modes
    monkeypatch.setattr(observable, "Modes", lambda *x: built.append(1) or modes(*x))
    monkeypatch.setattr(canvas, "save", lambda path, *_, **__: path.touch())
    priors = {"file": "default", "local_amplitude": 1}
    quick = {"sampler": {"name": "grid", "effective_samples": 200}, "analysis": TINY}
    a = write_config(tmp_path / "a.toml", priors=priors, **quick)
    b = write_config(tmp_path / "b.toml", priors=priors | {"gamma": 0.5}, **quick)
    c = write_config(tmp_path / "c.toml", priors=priors, **quick | {"analysis": {"r_max": 80}})
    status, out, _ = command("run", a, b, c)
    assert (status, len(built)) == (0, 2)
    assert command("run", b, "--out", "alone")[0] == 0
    runs = [br.load(tmp_path / name) for name in ("chains/a", "chains/b", "chains/c", "alone")]
    assert all(str(run) in out for run in runs) and len(set(map(str, runs))) == 3
    assert runs[1].draws["beta"].tolist() == runs[3].draws["beta"].tolist()


def test_several_configs_are_refused_before_the_first_is_run(command, tmp_path):
    good, later = write_config(tmp_path / "good.toml"), write_config(tmp_path / "later.toml")
    bad = write_config(tmp_path / "bad.toml", analysis={"rmax": 1})
    shutil.copytree(STORED, tmp_path / "chains" / "later")
    for other, message in (bad, "bad.toml"), (good, "Rename one"), (later, "--overwrite"):
        status, _, err = command("run", good, other)
        assert status == 2 and message in err and not (tmp_path / "chains" / "good").exists()


@pytest.mark.slow
def test_run_gives_the_same_draws_under_mpi(command, tmp_path):
    config = write_config(tmp_path / "a.toml", analysis=TINY, sampler={"effective_samples": 200})
    arguments = ["-m", "bayesrsd", "run", config, "--mpi", "--out", "shared"]
    ran = subprocess.run(
        [*mpiexec(3), sys.executable, *arguments], capture_output=True, text=True, timeout=200
    )
    assert (ran.returncode, ran.stdout) == command("run", config, "--out", "alone")[:2], ran.stderr
    shared, alone = (br.load(tmp_path / name).draws["beta"] for name in ("shared", "alone"))
    assert shared.tolist() == alone.tolist()


def test_a_run_that_has_not_converged_is_kept_and_exits_with_1(command, tmp_path):
    config = write_config(tmp_path / "a.toml", sampler={"name": "emcee", "max_calls": 1000})
    status, out, _ = command("run", config, "--out", "short")
    assert status == 1 and "NOT CONVERGED" in out
    assert not br.load(tmp_path / "short").converged
    status, _, err = command("compare", "short", STORED)
    assert status == 2 and "short has no evidence, because emcee gives none" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "absent.toml"], "absent.toml"),
        (["run", "broken.toml"], "broken.toml is not valid TOML"),
        (["run", "a.toml", "--truth", "beta"], "NAME=NUMBER"),
        (["run", "a.toml", "--truth", "betta=1"], "Did you mean 'beta'"),
        (["compare", "here", "there"], "here is not a finished run"),
        (["init", "a.toml"], "a.toml already exists"),
    ],
)
def test_bad_input_exits_with_2(command, tmp_path, arguments, message):
    write_config(tmp_path / "a.toml")
    (tmp_path / "broken.toml").write_text("[analysis\n")
    status, out, err = command(*arguments)
    assert (status, out) == (2, "") and message in err
    assert not (tmp_path / "chains").exists()


def test_a_dry_run_diagnoses_and_counts_but_builds_and_writes_nothing(
    command, tmp_path, monkeypatch
):
    """This mask hides a tenth of the sphere's modes."""
    sky = np.abs(hp.pix2ang(16, np.arange(12 * 16**2), lonlat=True)[1]) > 35
    hp.write_map(tmp_path / "mask.fits", sky, coord="G", dtype=float)
    changes = {"mask": {"path": "mask.fits"}, "analysis": {"k_max": 0.14, "modes": "sphere"}}
    config = write_config(tmp_path / "a.toml", selection={"phi_star": 0.012}, **changes)
    with monkeypatch.context() as patch:
        patch.delattr(observable, "Modes")
        status, out, err = command("run", config, "--dry-run")
    assert status == 0 and "far from the counts" in err and not (tmp_path / "chains").exists()
    (modes,) = re.findall(r"About ([\d,]+) modes .* roughly [\d.]+ GB and \d+ s", out)
    true = br.load_config(config).likelihood.n_modes
    assert int(modes.replace(",", "")) == pytest.approx(true, rel=0.03)


def test_a_forecast_needs_no_catalogue_and_nothing_else_can_do_without(command, tmp_path):
    config = write_config(tmp_path / "plan.toml", catalogue=None)
    truth = "--truth", "f_sigma_8=0.4", "--truth", "b_sigma_8=0.7"
    status, out, _ = command("forecast", config, *truth, "--k-max", 0.08)
    summary = json.loads((tmp_path / "chains" / "plan-forecast" / "forecast.json").read_text())
    assert (status, out) == (0, f"{br.Forecast(summary)}\n") and summary["n_modes"] == 148
    assert [reach["k_max"] for reach in summary["by_k_max"]] == [0.08, 0.1]
    assert command("pdf", "chains/plan-forecast")[1].count(".pdf") == 2
    for arguments, message in [
        (["forecast", config, *truth], "--overwrite"),
        (["forecast", config, "--out", "other"], "Nothing is given for beta, delta_01"),
        (["run", config], "plan.toml: [catalogue] is missing"),
        (["run", config, "--dry-run"], "plan.toml: [catalogue] is missing"),
        (["check", config], "only for a forecast"),
    ]:
        status, _, err = command(*arguments)
        assert status == 2 and message in err


def test_init_writes_a_config_that_asks_for_the_catalogue(command, tmp_path):
    assert command("init")[0] == 0
    template = DEMO.parent / "config" / "template.toml"
    assert (tmp_path / "analysis.toml").read_bytes() == template.read_bytes()
    status, _, err = command("run", "analysis.toml")
    assert status == 2 and "[catalogue] path: there is no file galaxies.csv" in err


@pytest.mark.parametrize("flags", ["--randoms", "--distances", "--randoms --distances"])
def test_each_config_that_init_starts_needs_only_its_files(command, tmp_path, flags):
    assert command("init", *flags.split())[0] == 0
    if "randoms" in flags:
        rng = np.random.default_rng(0)
        (galaxies := deep.galaxies(rng, 2000, dec=(80, 90))).write("galaxies.fits")
        deep.shuffled(rng, galaxies, dec=(80, 90)).write("randoms_0.fits")
    else:
        shutil.copy(DEMO / "mock.csv.gz", "galaxies.csv")
    table = flows.objects()
    table["zCMB"] = table["cz"] / 299_792.458
    table.rename_columns(["l", "b"], ["RA", "DEC"])
    table.write("distances.csv")
    status, out, err = command("run", "analysis.toml", "--dry-run")
    assert status == 0, err
    assert ("the survey's" in out, "60 distances" in out) == ("rand" in flags, "dist" in flags)

    config = tmp_path / "analysis.toml"
    config.write_text(re.sub(r"(?m)^# ([\w.]+ = )", r"\1", config.read_text("utf-8")), "utf-8")
    shutil.copy(DEMO / "mask.fits.gz", "mask.fits")
    assert br.Setup(config).priors["local_amplitude"] == 1  # Its commented keys are sound too.


def test_compare_prints_json_best_first(command, tmp_path):
    summary = shutil.copytree(STORED, tmp_path / "worse") / "summary.json"
    content = json.loads(summary.read_text())
    content["log_evidence"]["value"] -= 2
    summary.write_text(json.dumps(content))
    status, out, _ = command("compare", "worse/", STORED, "--json")
    best, worse = json.loads(out)
    assert (status, best["name"], worse["name"]) == (0, "format-1", "worse")
    expected = {"log_evidence": -318.7, "log_bayes_factor": -2, "error": 0, "probability": 0.119}
    assert {key: worse[key] for key in expected} == pytest.approx(expected, abs=0.001)
    assert "weakly prefer format-1 to worse" in command("compare", "worse", STORED)[1]


@pytest.mark.parametrize(
    ("tables", "status", "message"),
    [
        (None, 0, ""),
        ({"analysis": {"kmax": 0.1}}, 2, "a.toml: [analysis]: unknown key 'kmax'. Did you mean"),
        ({"priors": {"beta": {"unifrom": [0, 1]}}}, 2, "a.toml: [priors] The prior on beta"),
    ],
    ids=["help", "key", "prior"],
)
def test_help_and_config_errors_import_nothing_slow(tmp_path, tables, status, message):
    arguments = ["run", write_config(tmp_path / "a.toml", **tables)] if tables else ["--help"]
    python = [sys.executable, "-X", "importtime", "-m", "bayesrsd"]
    done = subprocess.run(python + arguments, capture_output=True, encoding="utf-8")
    assert done.returncode == status and message in done.stderr and "Traceback" not in done.stderr
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "click" in imported and not imported & {"astropy", "healpy", "matplotlib"}


@pytest.mark.slow
def test_the_demo_finds_the_truth_and_ends_with_the_evidence(tmp_path):
    demo = [sys.executable, "-m", "bayesrsd", "demo"]
    done = subprocess.run(demo, cwd=tmp_path, capture_output=True, encoding="utf-8")
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
    assert done.stdout.count("truth") == 2 and "prefer cdm to bands" in done.stdout
    for name in ("cdm", "bands"):
        summary = br.load(tmp_path / "chains" / "demo" / name).summary
        for parameter, truth in summary["truth"].items():
            found = summary["parameters"][parameter]
            assert abs(found["mean"] - truth) < 2 * found["sd"]
    assert (tmp_path / "chains" / "demo" / "comparison" / "report.html").is_file()


def stems(folder, suffix):
    return {file.stem for file in folder.glob(f"*.{suffix}")}


def test_a_finished_run_gives_pdfs(command, tmp_path):
    status, out, _ = command("pdf", STORED, "--out", "figures")
    assert status == 0 and len(out.splitlines()) == len(list(tmp_path.glob("figures/*"))) == 6
    assert {"corner", "sky"} < stems(tmp_path / "figures", "pdf")
    assert "not a finished run" in command("pdf", "figures")[2]
    assert "--out" in command("compare", STORED, "other", "--pdf")[2]


def test_a_calibration_gives_pdfs_at_once_or_later(command, tmp_path):
    config = write_config(tmp_path / "small.toml", analysis=TINY)
    assert command("calibrate", config, "--draws", 2, "--seed", 1, "--out", "a", "--pdf")[0] == 0
    assert command("pdf", "a", "--out", "b")[0] == 0
    plots = stems(tmp_path / "a", "png")
    assert plots and plots == stems(tmp_path / "a", "pdf") == stems(tmp_path / "b", "pdf")
