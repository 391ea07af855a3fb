"""Signs that a catalogue, a mask and a selection function do not belong together."""

import numpy as np

from bayesrsd.errors import Finding
from bayesrsd.survey.diagnosis.coverage import of_coverage
from bayesrsd.survey.sample import Sample


def diagnose(sample: Sample) -> list[Finding]:
    """All that looks amiss in a sample, and in the files that it was read from."""
    catalogue, mask = sample.survey.catalogue, sample.survey.mask
    noted = [Finding(message) for message in (*catalogue.warnings, *mask.warnings)]
    return noted + of_coverage(catalogue, mask) + _of_counts(sample)


def _of_counts(sample: Sample) -> list[Finding]:
    """Compare the counts with the selection function in three shells."""
    edges, seen, expected = sample.histogram(3)
    volumes = 4 / 3 * np.pi * sample.survey.mask.f_sky * np.diff(edges**3)
    # Shot noise and clustering, with P taken as three times the weights' to be safe.
    noise = np.sqrt(1 / np.maximum(expected, 1) + 3 * sample.power / volumes)
    departure = np.abs(np.log((seen + 1) / (expected + 1)))
    worst = int(np.argmax(departure - 4 * noise))
    excess = departure[worst] - 4 * noise[worst]
    if excess < 0.1:
        return []
    message = (
        f"The selection function is far from the counts: it expects {expected[worst]:.0f} "
        f"galaxies between {edges[worst]:.0f} and {edges[worst + 1]:.0f} Mpc/h, and there are "
        f"{seen[worst]}. Check its units (Mpc/h), the flux limit and r_max, or use a fitted "
        'selection (kind = "fit").'
    )
    return [Finding(message, certain=bool(excess > np.log(2.5)))]
