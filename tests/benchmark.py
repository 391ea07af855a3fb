"""The benchmark behind docs/performance.md: ``python -m tests.benchmark [CASE ...]``.

Every time is divided by that of one dense evaluation, measured before and after each case. Run it
on an idle machine.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.linalg
import tomli_w

from bayesrsd.readers.toml import read_toml

ROOT = Path(__file__).parent.parent
DEMO = ROOT / "bayesrsd" / "demo" / "mock.toml"
SIX = {"kind": "bands", "edges": [0.02, 0.032, 0.051, 0.081, 0.13]}
TWENTY = {"kind": "bands", "edges": np.geomspace(0.015, 0.13, 19).tolist()}
EMCEE = {"name": "emcee"}

# Changes to the demo's config.
RUNS = {
    "cdm": {"sampler": EMCEE},
    "bands": {"sampler": EMCEE, "spectrum": SIX},
    "2mrs-bands": {"spectrum": SIX},
    "20-bands": {"sampler": EMCEE, "spectrum": TWENTY},
    "4550-modes": {"sampler": EMCEE, "spectrum": SIX, "analysis": {"r_max": 260, "k_max": 0.15}},
    "13300-modes": {"sampler": EMCEE, "analysis": {"r_max": 280, "k_max": 0.2}},
}
LONG = ("4550-modes", "13300-modes", "scaling", "baseline")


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
        return {"seconds": elapsed, "GB": usage.ru_maxrss * unit / 1e9}, output.read()


def isolated(function, *arguments):
    """Call a function of this module in a process of its own."""
    call = (
        f"import json, tests.benchmark as b; print(json.dumps(b.{function.__name__}(*{arguments})))"
    )
    measured, output = cold("-c", call)
    return measured | json.loads(output)


def run(changes, source=DEMO):
    config = read_toml(source)
    for name in ("catalogue", "mask"):
        config[name]["path"] = str(source.parent / config[name]["path"])
    for name, table in changes.items():
        config[name] |= table
    with tempfile.TemporaryDirectory() as folder:
        path, out = Path(folder, "config.toml"), Path(folder, "out")
        path.write_text(tomli_w.dumps(config))
        measured, _ = cold("-m", "bayesrsd", "run", path, "--out", out)
        summary = json.loads((out / "summary.json").read_text())
    kept = {key: summary[key] for key in ("n_modes", "effective_samples", "exact_evaluations")}
    return measured | kept | {"scatter": summary["fast_path"]["scatter"]}


def demo_likelihood(bands=False):
    import bayesrsd as br

    likelihood = br.load_config(DEMO).likelihood
    return likelihood.with_spectrum(br.Bands(SIX["edges"])) if bands else likelihood


def transform(count=1_000_000):
    from bayesrsd.likelihood.core import model_of
    from bayesrsd.survey.census import Points

    space, rng = model_of(demo_likelihood()).blocks[0], np.random.default_rng(0)
    directions = rng.standard_normal((count, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    distances = rng.uniform(1, 200, count)
    return {
        "seconds": seconds(
            lambda: space.transform(Points(directions, distances, np.ones(count))), 1
        )
    }


def fields(case):
    """After a fit of six bands: the velocities and their covariance at 2,000 points, or a cube."""
    import bayesrsd as br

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

    import bayesrsd as br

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


def start_up():
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "config.toml")
        config.write_text(DEMO.read_text().replace("r_max", "rmax"))
        error = min(cold("-m", "bayesrsd", "run", config, status=2)[0]["seconds"] for _ in range(3))
    return {"seconds": error, "help_seconds": cold("-m", "bayesrsd", "--help")[0]["seconds"]}


def scaling():
    """Redraw docs/figures/scaling.png."""
    from matplotlib.figure import Figure

    unit, counts = isolated(dense_evaluation)["seconds"], [10**4, 10**5, 10**6]
    runs = [run(RUNS["cdm"] | {"analysis": {"k_max": k}}) for k in (0.1, 0.13, 0.16, 0.2)]
    modes, times = [r["n_modes"] for r in runs], [r["seconds"] / unit for r in runs]
    transforms = [isolated(transform, count)["seconds"] / unit for count in counts]
    panels = [
        (modes, times, 3, "modes", "whole run [dense evaluations]"),
        (modes, [r["GB"] for r in runs], 2, "modes", "peak memory [GB]"),
        (counts, transforms, 1, "galaxies", "transform [dense evaluations]"),
    ]
    figure = Figure(figsize=(10, 3.1), layout="constrained")
    for ax, (x, y, power, xlabel, ylabel) in zip(figure.subplots(1, 3), panels, strict=True):
        ax.loglog(x, y, "o-", color="#0072B2", label="measured")
        ax.set(xlabel=xlabel, ylabel=ylabel, ylim=ax.get_ylim())
        ax.loglog(
            x, y[-1] * (np.array(x) / x[-1]) ** power, ":", color="grey", label=f"$n^{power}$"
        )
        ax.tick_params(which="minor", labelbottom=False, labelleft=False)
        if "GB" in ylabel:
            ax.set_yticks([0.5, 1, 2], ["0.5", "1", "2"])
        if xlabel == "modes":
            ax.set_xticks([1000, 2000, 4000], ["1,000", "2,000", "4,000"])
        ax.legend(frameon=False)
    figure.savefig(ROOT / "docs" / "figures" / "scaling.png", dpi=110)
    return {"seconds": runs[-1]["seconds"], "modes": modes, "times": np.round(times).tolist()}


def measure(case):
    if case == "2mrs-bands":
        data = Path(os.environ.get("BAYESRSD_TEST_DATA", ROOT.parent / "shared"))
        source = data / "reference" / "2mrs_bands.toml"
        return run(RUNS[case], source) if source.exists() else None
    if case in RUNS:
        return run(RUNS[case])
    if case in ("points", "cube"):
        return isolated(fields, case)
    if case in ("start-up", "scaling"):
        return start_up() if case == "start-up" else scaling()
    return isolated({"transform": transform, "exact": exact_evaluation, "baseline": baseline}[case])


def main():
    cases = [*RUNS, "transform", "exact", "points", "cube", "start-up", "scaling", "baseline"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"all, or of {cases}; by default not {LONG}")
    chosen = parser.parse_args().cases or [case for case in cases if case not in LONG]
    after = isolated(dense_evaluation)["seconds"]
    for case in cases if chosen == ["all"] else chosen:
        result = measure(case)
        before, after = after, isolated(dense_evaluation)["seconds"]
        if result is None:
            print(f"{case}: skipped; point BAYESRSD_TEST_DATA at the third-party data")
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
