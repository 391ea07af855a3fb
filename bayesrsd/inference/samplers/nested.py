"""dynesty, with runs merged until the evidence and the posterior are both precise enough."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bayesrsd.core.parallel import bar
from bayesrsd.core.types import Array
from bayesrsd.inference.results import Evidence
from bayesrsd.inference.samplers.base import Chain, Job
from bayesrsd.inference.samplers.explore import Proposal, effective_count, resample, warm_up

_REMAINING = 0.3  # A run ends when its live points could add no more than this to ln Z.

MOST_UNGUIDED = 4
"""With more parameters, dynesty starts from a proposal q and samples L × prior / q.

The posterior and the evidence are unchanged, and there is far less volume to cross.
"""

_PROPOSAL_MARGIN = (
    0.8  # Broadening the proposal by this over √d costs about 0.5 nat in any dimension d.
)
_GUIDED_DEPTH = 3  # e-folds of volume
_BATCH = 128


def run(job: Job) -> Chain:
    from dynesty.utils import merge_runs

    proposal = None
    if len(job.prior) > MOST_UNGUIDED:
        width = 1 + _PROPOSAL_MARGIN / len(job.prior) ** 0.5
        proposal = Proposal(job.prior, warm_up(job.log_likelihood, job.prior, job.rng), width)
    runs: list[Any] = []
    fewest = 400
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

    # Every point is drawn independently, so the weights alone give the effective sample size.
    # Bootstrapped ellipsoids cost more than the likelihood does, so they are enlarged instead.
    # Under a proposal the contours are ragged and ellipsoids gain nothing: points are drawn from the
    # whole proposal while that is cheap, and the last live points stand for the volume that is left.
    sampler = NestedSampler(
        *_functions(job, proposal),
        len(job.prior),
        nlive=live,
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
            maxiter=_GUIDED_DEPTH * live if proposal else None,
            maxcall=max_calls,
            print_progress=job.progress,
            print_func=lambda *_, **__: progress.update(),
        )
    return sampler.results


def _functions(job: Job, proposal: Proposal | None) -> tuple[Callable[[Array], Any], ...]:
    """dynesty's ln L and prior transform.

    With no bound, all that it asks of the transform is an independent draw. So a proposal's draws
    are made and evaluated many at a time, which is several times quicker.
    """
    if proposal is None:
        return lambda theta: job.log_likelihood(theta[None]).item(), job.prior.from_unit
    known: dict[bytes, float] = {}

    def draws() -> Iterator[Array]:
        while True:
            theta = proposal.from_unit(job.rng.random((_BATCH, len(job.prior))))
            log_l = job.log_likelihood(theta) - proposal.log_ratio(theta)
            known.update(zip([row.tobytes() for row in theta], log_l.tolist(), strict=True))
            yield from theta

    stream = draws()
    return lambda theta: known[theta.tobytes()], lambda _: next(stream)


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
