"""The benchmark behind docs/performance.md: ``python -m tests.benchmark [CASE ...]``.

Every time is divided by that of one dense evaluation, measured before and after each case. Run it
on an idle machine.
"""

import argparse
import importlib.util
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import scipy.linalg
import tomli_w
from astropy.table import Table

import bayesrsd as br
from bayesrsd.core.types import Points
from bayesrsd.io.files import read_toml
from bayesrsd.likelihood.likelihood import analysis_of
from bayesrsd.sky.coordinates import lon_lat
from bayesrsd.survey.indicators import Indicators, velocities
from bayesrsd.survey.light_cone import LightCone
from tests import flows
from tests.validation import ensembles

ROOT = Path(__file__).parent.parent
DEMO = ROOT / "bayesrsd" / "demo" / "mock.toml"
SIX = {"kind": "bands", "edges": [0.02, 0.032, 0.051, 0.081, 0.13]}
TWENTY = {"kind": "bands", "edges": np.geomspace(0.015, 0.13, 19).tolist()}
LARGE, LARGEST = {"r_max": 260, "k_max": 0.15}, {"r_max": 280, "k_max": 0.2}
EMCEE = {"name": "emcee"}
FLIPS = {"gamma": 0.2, "sigma_u": 6, "error_scale": 1}  # What flip's plain fit holds fixed
REFERENCE = Path(os.environ.get("BAYESRSD_TEST_DATA", ROOT.parent / "shared")) / "reference"
CF3 = REFERENCE / "2mrs_cf3.toml"
MODELS = [
    {},
    {"priors": {"file": "default", "gamma": {"uniform": [0.05, 0.8]}}},
    {"priors": {"file": "default", "gamma": 0.3}},
    {"spectrum": {"kind": "power_law"}},
    {"spectrum": {"kind": "bands"}},
]


def seconds(function, repeats):
    """The median time of a call."""
    function()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def dense_evaluation():
    rng = np.random.default_rng(0)
    root = rng.standard_normal((1400, 1400))
    matrices, weights = np.stack([root @ root.T / 1400 + np.eye(1400)] * 18), rng.random(18)

    def evaluate():
        factor = scipy.linalg.cholesky(np.tensordot(weights, matrices, 1), lower=True)
        scipy.linalg.solve_triangular(factor, root[0], lower=True)

    return {"seconds": seconds(evaluate, 30)}


def cold(*arguments, status=0):
    """Run Python afresh: its wall time, its peak memory in GB and what it printed."""
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        start = time.perf_counter()
        command = [sys.executable, *map(str, arguments)]
        process = subprocess.Popen(command, stdout=output, stderr=errors, cwd=ROOT)
        _, code, usage = os.wait4(process.pid, 0)
        elapsed, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(code)
        output.seek(0), errors.seek(0)
        if process.returncode != status:
            raise RuntimeError(errors.read())
        unit = 1 if sys.platform == "darwin" else 1024
        return {
            "seconds": elapsed,
            "GB": usage.ru_maxrss * unit / 1e9,
        }, errors.read() + output.read()


def isolated(function, *arguments):
    """Call a function of this module in a process of its own."""
    call = (
        f"import json, tests.benchmark as b; print(json.dumps(b.{function.__name__}(*{arguments})))"
    )
    measured, output = cold("-c", call)
    return measured | json.loads(output.splitlines()[-1])


def config_of(source=DEMO, **changes):
    config = read_toml(source)
    for name in config.keys() & {"catalogue", "mask", "distances"}:
        config[name]["path"] = str(source.parent / config[name]["path"])
    return config | {name: config.get(name, {}) | table for name, table in changes.items()}


def deep(regions=2, k_max=0.045):
    """The config of the first deep mock, which is made if need be."""
    # It is made apart, as a child's peak memory starts from its parent's.
    cold("-c", "from tests.validation import ensembles; ensembles.deep(0)")
    files = ensembles.deep(0)[0][:regions]
    return {
        "catalogue": {"preset": "desi", "frame": "cmb"},
        "regions": [{"catalogue": {"path": x}, "randoms": {"path": y}} for x, y in files],
        "analysis": ensembles.DEEP | {"k_max": k_max, "bias": ensembles.DEEP_BIAS},
        "spectrum": {"kind": "cdm"},
        "priors": {"beta": {"uniform": [0, 2]}, "delta_01": {"uniform": [0.1, 1.2]}, "gamma": 0.2},
        "sampler": {"name": "dynesty", "seed": 1},
    }


def written(folder, *configs):
    paths = [Path(folder, f"{i}.toml") for i in range(len(configs))]
    for path, config in zip(paths, configs, strict=True):
        path.write_text(tomli_w.dumps(config))
    return paths


def run(*configs):
    """One `bayesrsd run`, and some figures from its last result."""
    with tempfile.TemporaryDirectory() as folder:
        paths = written(folder, *configs)
        measured, _ = cold("-m", "bayesrsd", "run", *paths, "--out", Path(folder, "out"))
        said = cold("-m", "bayesrsd", "run", paths[-1], "--dry-run")[1]
        summary = json.loads(max(Path(folder).rglob("summary.json")).read_text())
    kept = {key: summary[key] for key in ("n_modes", "effective_samples", "exact_evaluations")}
    kept |= (
        {"f_sigma_8": summary["derived"]["f_sigma_8"]["mean"]} if "n_distances" in summary else {}
    )
    kept["scatter"] = summary["fast_path"]["scatter"]
    return measured | kept | ({} if configs[1:] else foreseen(said, measured | kept))


def foreseen(said, measured):
    """The figures of an estimate, over the true ones."""
    memory, duration, unit = re.search(r"([\d.]+) GB and ([\d.]+) (\w+)", said).groups()
    ratios = {
        "seconds": float(duration) * {"s": 1, "min": 60, "h": 3600}[unit],
        "GB": float(memory),
    }
    if "n_modes" in measured and (modes := re.search(r"([\d,]+) modes", said)):
        ratios["n_modes"] = int(modes[1].replace(",", ""))
    return {f"dry_{key}": value / measured[key] for key, value in ratios.items()}


def command(name, config, *arguments):
    """Another command, and the estimate that it logs."""
    with tempfile.TemporaryDirectory() as folder:
        out = "--out", Path(folder, "out")
        measured, said = cold("-m", "bayesrsd", name, *written(folder, config), *arguments, *out)
    return measured | foreseen(said, measured)


def maps(config):
    """`bayesrsd fields`, for a run that is already stored."""
    with tempfile.TemporaryDirectory() as folder:
        (path,), stored = written(folder, config), Path(folder, "run")
        cold("-m", "bayesrsd", "run", path, "--out", stored)
        out = "--out", Path(folder, "out")
        return cold("-m", "bayesrsd", "fields", path, "--run", stored, *out)[0]


def marginalised(config):
    analysis = {k: v for k, v in config["analysis"].items() if not k.endswith("sigma_v")}
    return config | {"analysis": analysis}


def against_fixed(config):
    """A run with σ_v marginalised, and its time and memory over those with σ_v as in the config."""
    fixed, default = run(config), run(marginalised(config))
    return default | {f"{key}_ratio": default[key] / fixed[key] for key in ("seconds", "GB")}


def models():
    """Five spectra on the deep mock in one command, against one command for each."""
    configs = [deep() | {"priors": {"file": "default"}} | changes for changes in MODELS]
    return run(*configs) | {"seconds_apart": sum(run(config)["seconds"] for config in configs)}


def many_points(galaxies, randoms):
    """From files of so many rows, drawn from the deep mock's first region, to the data vector."""
    with tempfile.TemporaryDirectory() as folder:
        config = deep(regions=1)
        (region,) = config["regions"]
        for seed, (name, count) in enumerate({"catalogue": galaxies, "randoms": randoms}.items()):
            path = str(Path(folder, f"{name}.fits"))
            isolated(write_points, region["randoms"]["path"], path, count, seed)
            region[name] = {"path": path}
        Path(folder, "config.toml").write_text(tomli_w.dumps(config))
        return isolated(data_vector, str(Path(folder, "config.toml")))


def write_points(source, path, count, seed):
    rng, table = np.random.default_rng(seed), Table.read(source)
    table = table[rng.integers(len(table), size=count)]
    for name, width in ("RA", 0.01), ("DEC", 0.01), ("Z", 1e-5):
        table[name] += width * rng.uniform(-1, 1, count)
    table["RA"] %= 360
    table.write(path)
    return {}


def data_vector(config):
    return {"n_modes": len(analysis_of(br.load_config(config).likelihood).data)}


def demo_likelihood(bands=False):
    likelihood = br.load_config(DEMO).likelihood
    return likelihood.with_spectrum(br.Bands(SIX["edges"])) if bands else likelihood


def transform(count=1_000_000):
    modes, rng = analysis_of(demo_likelihood()).modes[0], np.random.default_rng(0)
    directions = rng.standard_normal((count, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    points = Points(directions, rng.uniform(1, 200, count), np.ones(count))
    return {"seconds": seconds(lambda: modes.transform(points), 1)}


def fields(case):
    """After a fit of six bands: the velocities and their covariance at 2,000 points, or a cube."""
    likelihood = demo_likelihood(bands=True)
    posterior = br.sample(likelihood, seed=1, effective_samples=200, progress=False)
    lon, lat, cz = np.random.default_rng(0).uniform([0, -90, 500], [360, 90, 19_000], (2000, 3)).T
    start = time.perf_counter()
    found = br.reconstruct(likelihood, posterior)
    if case == "cube":
        found.cube(128)
    else:
        found.velocity_covariance(lon, lat, found.velocity(lon, lat, cz=cz).r)
    return {"seconds": time.perf_counter() - start}


def exact_evaluation():
    likelihood = demo_likelihood(bands=True)
    point = dict.fromkeys(likelihood.spectrum.parameters, 0.1)
    return {"seconds": seconds(lambda: likelihood(beta=0.5, **point), 50)}


def baseline():
    """Plain emcee on six bands: the calls that 2,000 effective samples take, at the dense cost."""
    import emcee

    likelihood, rng = demo_likelihood(bands=True), np.random.default_rng(0)
    # The count of calls depends on the posterior alone, so the fast likelihood can supply it.
    target = br.Target(likelihood, fast=True, seed=0)
    sampler = emcee.EnsembleSampler(32, 7, target.log_probability, vectorize=True)
    start = np.array([0.7, *[-0.2] * 6]) + 0.05 * rng.standard_normal((32, 7))
    sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(0).get_state()), 12_000)
    calls = 2000 * sampler.get_autocorr_time(discard=1000, tol=0).max()

    root = rng.standard_normal((likelihood.n_modes,) * 2)
    matrices, weights, data = np.stack([root @ root.T] * 18), rng.random(18), root[0]

    def plain():
        covariance = np.tensordot(weights, matrices, 1) + np.eye(len(data))
        factor = scipy.linalg.cholesky(covariance, lower=True)
        scipy.linalg.solve_triangular(factor, data, lower=True)

    return {"seconds": calls * seconds(plain, 20), "calls": round(calls)}


def many_distances(count=10_000):
    """A mock of the bundled survey, with this many distances that are good to 20%."""
    with tempfile.TemporaryDirectory() as folder:
        isolated(write_distances, folder, count)
        catalogue = {"path": f"{folder}/mock_000.ecsv"}
        distances = flows.MODULI | {"path": f"{folder}/mock_000_distances.ecsv"}
        return run(config_of(catalogue=catalogue, distances=distances, sampler=EMCEE))


def write_distances(folder, count):
    table, like = flows.objects(count, cz=(1500, 15_000)), demo_likelihood()
    table["e_mu"] = 0.43
    like.distances = br.Distances(table, **flows.MODULI)
    br.mock(like, flows.TRUTH | {"sigma_star": 300}, seed=1, out=folder, overwrite=True)
    return {}


def against_flip(source):
    """Distances alone, from the table to the posterior, here and then with flip."""
    if not (source.exists() and importlib.util.find_spec("flip")):
        return None
    table = config_of(source)["distances"]
    ours = run(
        {"distances": table, "spectrum": {"kind": "cdm"}, "priors": FLIPS, "sampler": {"seed": 1}}
    )
    theirs = isolated(with_flip, table)
    ratio = theirs["seconds"] / ours["seconds"]
    return ours | {f"flip_{k}": v for k, v in theirs.items()} | {"times_faster": ratio}


def with_flip(table, steps=150):
    """The same fit with flip's own covariance, likelihood and sampler, started on the posterior.

    Its chain is cut far short of our 2,000 effective samples, so the time is a lower bound.
    """
    from flip import data_vector
    from flip.covariance import fitter

    found, cone = br.Distances(table.pop("path"), **table), LightCone(r_max=200)
    objects, measured = Indicators.of([found], cone), velocities([found], cone)
    weights, (lon, lat) = 1 / (objects.errors**2 + 300**2), np.radians(lon_lat(objects.directions))
    zero_point = np.polynomial.Polynomial.fit(objects.recession, measured, 1, w=weights**0.5)
    columns = {"ra": lon, "dec": lat, "rcom_zobs": objects.r, "velocity_error": objects.errors}
    data = data_vector.DirectVel(columns | {"velocity": measured - zero_point(objects.recession)})
    k = np.geomspace(1e-4, 3, 2000)
    power = br.CDM()(k, delta_01=0.641, gamma=0.2) * np.exp(-1.9 * k - (FLIPS["sigma_u"] * k) ** 2)
    covariance = data.compute_covariance(
        "ravouxcarreres", {"vv": [[k, power]]}, number_worker=2, additional_parameters_values=(0,)
    )
    rng, ranges = np.random.default_rng(0), {"fs8": (0.58, 0.1, 2), "sigv": (320, 15, 600)}
    starts = {n: {"randfun": partial(rng.normal, *x[:2])} for n, x in ranges.items()}
    priors = {n: {"type": "uniform", "range": [0, x[2]]} for n, x in ranges.items()}
    how = {"inversion_method": "cholesky", "prior": priors}
    fit = fitter.FitMCMC.init_from_covariance(
        covariance, data, starts, likelihood_properties=how, nwalkers=8
    )
    chain = fit.sampler.run_chains(steps)
    effective = 8 * steps / chain.get_autocorr_time(tol=0).max()
    return {"effective_samples": effective, "f_sigma_8": chain.get_chain()[..., 0].mean()}


def cobaya(config):
    """The set-up, and a call at a cosmology that the theory has ready, with σ_v marginalised."""
    from tests.test_cobaya import model_of

    with tempfile.TemporaryDirectory() as folder:
        config["analysis"].pop("sigma_v")
        (path := Path(folder, "config.toml")).write_text(tomli_w.dumps(config))
        start = time.perf_counter()
        model = model_of(path)
    set_up, rng = time.perf_counter() - start, np.random.default_rng(0)
    call = seconds(lambda: model.loglike(model.prior.sample(random_state=rng)[0]), 20)
    return {"seconds": call, "set_up_seconds": set_up}


def forecast():
    with tempfile.TemporaryDirectory() as folder:
        truth = "--truth", "beta=0.6", "--truth", "delta_01=0.42"
        return cold("-m", "bayesrsd", "forecast", DEMO, *truth, "--out", Path(folder, "out"))[0]


def start_up():
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "config.toml")
        config.write_text(DEMO.read_text().replace("r_max", "rmax"))
        error = min(cold("-m", "bayesrsd", "run", config, status=2)[0]["seconds"] for _ in range(3))
    return {"seconds": error, "help_seconds": cold("-m", "bayesrsd", "--help")[0]["seconds"]}


def mock(**changes):
    return lambda: run(config_of(sampler=EMCEE, **changes))


def default(**changes):
    return lambda: against_fixed(config_of(**{"sampler": EMCEE} | changes))


def reference(name, work=run, **changes):
    source = REFERENCE / f"{name}.toml"
    return lambda: work(config_of(source, **changes)) if source.exists() else None


SHORT = {
    "cdm": mock(),
    "bands": mock(spectrum=SIX),
    "default-cdm": default(),
    "default-bands": default(spectrum=SIX),
    "2mrs-bands": reference("2mrs_bands", spectrum=SIX),
    "20-bands": mock(spectrum=TWENTY),
    "sdss": reference("sdss"),
    "deep": lambda: run(deep()),
    "transform": lambda: isolated(transform),
    "exact": lambda: isolated(exact_evaluation),
    "points": lambda: isolated(fields, "points"),
    "cube": lambda: isolated(fields, "cube"),
    "start-up": start_up,
}
CASES = SHORT | {
    "large-bands": mock(spectrum=SIX, analysis=LARGE),
    "default-large-cdm": default(analysis=LARGE),
    "default-large-bands": default(spectrum=SIX, analysis=LARGE),
    "default-dynesty": default(sampler={}),
    "default-free-gamma": default(**MODELS[1]),
    "default-deep": lambda: against_fixed(deep()),
    "few-modes": mock(analysis={"r_max": 280, "k_max": 0.09}),
    "large-cdm": mock(analysis=LARGEST),
    "default-largest-cdm": lambda: run(marginalised(config_of(sampler=EMCEE, analysis=LARGEST))),
    "large-deep": lambda: run(deep(regions=1, k_max=0.075)),
    "default-2mrs-bands": reference("2mrs_bands", against_fixed, spectrum=SIX),
    "default-20-bands": default(spectrum=TWENTY),
    "cap": lambda: run(marginalised(deep(regions=1, k_max=0.092))),
    "deep-fields": lambda: maps(deep(regions=1)),
    "default-deep-fields": lambda: maps(marginalised(deep(regions=1))),
    "check": lambda: command("check", marginalised(config_of())),
    "check-bands": lambda: command("check", config_of(spectrum=SIX)),
    "check-deep": lambda: command("check", deep(regions=1)),
    "calibrate": lambda: command("calibrate", marginalised(config_of()), "--draws", 100),
    "calibrate-bands": lambda: command("calibrate", config_of(spectrum=SIX), "--draws", 20),
    "calibrate-deep": lambda: command("calibrate", deep(), "--draws", 20),
    "models": models,
    "few-points": lambda: many_points(200_000, 2_000_000),
    "many-galaxies": lambda: many_points(2_000_000, 2_000_000),
    "many-randoms": lambda: many_points(200_000, 20_000_000),
    "2mrs-cf3": reference("2mrs_cf3"),
    "many-distances": many_distances,
    "flip": lambda: against_flip(CF3),
    "forecast": forecast,
    "cobaya": lambda: isolated(cobaya, config_of()),
    "cobaya-deep": lambda: isolated(cobaya, deep()),
    "cobaya-cf3": lambda: isolated(cobaya, config_of(CF3)) if CF3.exists() else None,
    "baseline": lambda: isolated(baseline),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"all, or of {[*CASES]}; by default {[*SHORT]}")
    chosen = parser.parse_args().cases or SHORT
    after = isolated(dense_evaluation)["seconds"]
    for case in CASES if chosen == ["all"] else chosen:
        result = CASES[case]()
        before, after = after, isolated(dense_evaluation)["seconds"]
        if result is None:
            print(f"{case}: skipped; it needs flip, or the data that BAYESRSD_TEST_DATA names")
            continue
        unit = (before + after) / 2
        details = ", ".join(
            f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v}" for k, v in result.items()
        )
        print(
            f"{case}: {result['seconds'] / unit:,.2f} dense of {unit * 1e3:.0f} ms; {details}",
            flush=True,
        )


if __name__ == "__main__":
    main()
