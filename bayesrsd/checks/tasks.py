"""What calibration and the consistency tests share: tasks, run side by side and remembered."""

import io
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, TypeAlias

import numpy as np

from bayesrsd.core.journal import Journal
from bayesrsd.core.parallel import completed
from bayesrsd.core.progress import bar
from bayesrsd.inference.samplers.base import Chain
from bayesrsd.inference.surrogate.evaluator import Evaluator
from bayesrsd.likelihood.covariance.covariance import Quality
from bayesrsd.likelihood.covariance.observable import TOLERANCE

_PAIRS, _INEXACT = 3, 0.25
_QUALITIES: tuple[Quality, ...] = ("exact", "double")

Outcome: TypeAlias = dict[str, Any]
"""Arrays by name: what a task returns, and what the journal can keep without pickling."""


def run_tasks(
    tasks: Mapping[str, Callable[[], Outcome]],
    executor: Executor | None,
    journal: Journal,
    bytes_each: float,
    progress: bool,
) -> dict[str, Outcome]:
    """The outcome of each task, from the journal if it is there."""
    stored = {name: journal.get(name.encode()) for name in tasks}
    pending = [name for name, content in stored.items() if content is None]
    with bar("Fitting", len(tasks), progress, "tasks") as shown:
        shown.update(len(tasks) - len(pending))
        for i, content in completed(_packed, [tasks[n] for n in pending], executor, bytes_each):
            stored[pending[i]] = content
            journal.add([(pending[i].encode(), content)])
            shown.update()
    return {name: dict(np.load(io.BytesIO(content or b""))) for name, content in stored.items()}


def _packed(task: Callable[[], Outcome]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **task())
    return buffer.getvalue()


def audit(evaluator: Evaluator, chains: Sequence[Chain]) -> Outcome:
    """The error in ln L of the sums of fixed matrices, on which quick fits rely; and any warnings.

    It is measured between pairs of draws from the posterior of each data vector, in ``chains``.
    """
    covariance, error, warnings = evaluator.covariance, 0.0, []
    rows = np.arange(2 * _PAIRS) // 2 % len(chains)
    places = np.linspace(0, 1, len(rows), endpoint=False)
    draws = [chains[row].draws for row in rows]
    theta = np.array([x[int(place * len(x))] for x, place in zip(draws, places, strict=True)])
    if not covariance.covers(evaluator.prior.values(theta), "interpolated").all():
        exact, rough = (
            evaluator.solve(theta, quality).log_likelihood(evaluator.data)[range(len(rows)), rows]
            for quality in _QUALITIES
        )
        error = float(np.sqrt(np.mean(np.diff((exact - rough).reshape(-1, 2)) ** 2) / 2))
    if covariance.shortfall or not error < _INEXACT:
        warnings.append(
            "These fits expand the spectrum in a few functions of k, which misses the exact ln L "
            f"by about {max(error, covariance.shortfall):.1g}. Narrow the priors on its shape, or "
            "fit single cases with `run`, which corrects for that."
        )
    warnings += [
        f"The interpolation in {name} errs by about {between.error:.1g} in ln L, and there is no "
        f"room for more matrices. Ask for more memory, lower k_max, or narrow or fix {name}."
        for name, between in covariance.weights.interpolations.items()
        if between.error >= TOLERANCE
    ]
    return {"error": error, "warnings": warnings}


def messages(*outcomes: Outcome) -> list[str]:
    return [str(message) for outcome in outcomes for message in outcome["warnings"]]
