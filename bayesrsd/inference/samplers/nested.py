"""dynesty, with runs merged until the evidence and the posterior are both precise enough."""

import warnings
from typing import Any

import numpy as np

from bayesrsd.core.progress import bar
from bayesrsd.core.types import Array
from bayesrsd.inference.results import Evidence
from bayesrsd.inference.samplers.base import Chain, Job
from bayesrsd.inference.samplers.explore import Proposal, effective_count, resample, warm_up

_REMAINING = 0.3  # A run ends when its live points could add no more than this to ln Z.

_MOST_DIRECT = 4
"""With more parameters, dynesty's prior is a `Proposal` q, and its likelihood L × prior / q.

The posterior and the evidence are unchanged, and there is little volume left to cross. So it gets
many live points, which are evaluated together and several times faster, and takes few steps.
"""
_MORE_LIVE, _STEPS = 10, 500
_MARGIN = 0.8  # Broadening q by this over √d costs about 0.5 nat in any dimension d.


def run(job: Job) -> Chain:
    from dynesty.utils import merge_runs

    proposal = None
    if len(job.prior) > _MOST_DIRECT:
        width = 1 + _MARGIN / len(job.prior) ** 0.5
        proposal = Proposal(job.prior, warm_up(job.log_likelihood, job.prior, job.rng), width)
    runs: list[Any] = []
    fewest = 400 * (_MORE_LIVE if proposal else 1)
    live, total_live, calls = 2 * fewest, 0, 0
    with bar("dynesty", None, job.progress, "points") as progress:
        while True:
            runs.append(_one_run(job, proposal, live, job.options.max_calls - calls, progress))
            total_live, calls = total_live + live, calls + int(runs[-1].ncall.sum())
            merged = merge_runs(runs, print_progress=False) if len(runs) > 1 else runs[0]
            effective, error = effective_count(merged.logwt), _evidence_error(merged)
            # Both goals improve in proportion to the live points.
            shortfall = max(
                job.options.effective_samples / effective, (error / job.options.evidence_error) ** 2
            )
            if shortfall <= 1 or calls >= job.options.max_calls:
                break
            live = max(fewest, int(total_live * (1.08 * min(shortfall, 20) - 1)))

    problem = None
    if calls >= job.options.max_calls:
        problem = f"dynesty stopped at max_calls, after {calls:,} calls and before it had finished."
    chosen = resample(merged.logwt, int(4 * effective) + 1, job.rng)
    draws = merged.samples[chosen]
    return Chain(
        draws,
        merged.logl[chosen] + (proposal.log_ratio(draws) if proposal else 0),
        effective=np.full(len(job.prior), effective),
        calls=calls,
        problem=problem,
        evidence=Evidence(float(merged.logz[-1]), error),
        arrays={
            "nested_points": merged.samples,
            "nested_log_likelihood": merged.logl,
            "nested_log_weight": merged.logwt - merged.logz[-1],
            "nested_birth": np.concatenate([_births(run) for run in runs])[
                np.argsort(np.concatenate([run.logl for run in runs]), kind="stable")
            ],
        },
    )


def _one_run(job: Job, proposal: Proposal | None, live: int, max_calls: int, progress: Any) -> Any:
    from dynesty import NestedSampler

    def log_likelihood(theta: Array) -> Array:
        return job.log_likelihood(theta) - (proposal.log_ratio(theta) if proposal else 0)

    transform, start = (proposal or job.prior).from_unit, None
    if proposal:
        live = min(live, max(max_calls, 100))
        theta = transform(unit := job.rng.random((live, len(job.prior))))
        start = [unit, theta, log_likelihood(theta)]
    # Every point is drawn independently, so the weights alone give the effective sample size.
    # Bootstrapped ellipsoids cost more than the likelihood does, so they are enlarged instead.
    # Under a proposal the contours are ragged, and ellipsoids gain nothing.
    sampler = NestedSampler(
        lambda theta: log_likelihood(theta[None]).item(),
        transform,
        len(job.prior),
        nlive=live,
        live_points=start,
        rstate=job.rng,
        sample="unif",
        bound="none" if proposal else "multi",
        bootstrap=0,
        enlarge=1.5,
        first_update={"min_ncall": 2 * live, "min_eff": 40},
    )
    with warnings.catch_warnings():
        # The result says so itself, with the mend.
        warnings.filterwarnings("ignore", "The sampling was stopped short")
        sampler.run_nested(
            dlogz=_REMAINING,
            maxiter=_STEPS if proposal else None,
            maxcall=max_calls,
            print_progress=job.progress,
            print_func=lambda *_, **__: progress.update(),
        )
    return sampler.results


def _evidence_error(run: Any) -> float:
    """The sd of ln Z. Before 3.2, dynesty's own is up to several times too large.

    Each step's shrinkage of ln(volume) is as uncertain as it is large, and scales the part of Z
    that lies above that step's ln L.
    """
    log_z = run.logz[-1]
    above = 1 - np.cumsum(np.exp(run.logwt - log_z)) - np.exp(run.logl + run.logvol - log_z)
    return float(np.linalg.norm(above[1:] * np.diff(run.logvol)))


def _births(run: Any) -> Any:
    """The ln L above which each point was drawn: that of the live point it replaced."""
    births = np.empty(len(run.logl))
    latest: dict[int, float] = {}
    for i, (slot, log_l) in enumerate(zip(run.samples_id, run.logl, strict=True)):
        births[i], latest[slot] = latest.get(slot, -np.inf), log_l
    return births
