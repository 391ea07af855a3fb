"""Signs that a catalogue, a mask and a selection function do not belong together."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesrsd.core.errors import Finding
from bayesrsd.core.types import Array
from bayesrsd.sky.coordinates import in_words
from bayesrsd.sky.pixels import busiest
from bayesrsd.survey.coverage import of_coverage, of_edges
from bayesrsd.survey.matching import MATCH, Matching
from bayesrsd.survey.region import Region

_STRONGEST = 4e4  # (Mpc/h)³: the peak of P for luminous red galaxies


def diagnose(regions: Sequence[Region], ell: float) -> list[Finding]:
    """All that looks amiss in some regions, and in their files. See `Matching` for ``ell``."""
    findings = []
    for region in regions:
        files = region.survey.catalogue, region.survey.mask, region.randoms
        own = [Finding(message) for x in files if x is not None for message in x.warnings]
        own += _of_plan(region) if region.planned else _of_galaxies(region, ell)
        label = f"{region.name}: " if len(regions) > 1 else ""
        findings += [replace(finding, message=label + finding.message) for finding in own]
    for first, second in itertools.combinations(regions, 2):
        pairs = (first, second), (second, first)
        shared = max((a.expected.mask.at(_directions(b)) > 0).mean() for a, b in pairs)
        if shared > 0.02:
            message = (
                f"The regions {first.name} and {second.name} share {shared:.0%} of their sky, but "
                "are taken as independent. Join them into one, or mask the overlap in one of them."
            )
            findings.append(Finding(message, certain=bool(shared > 0.3)))
    return findings


def _directions(region: Region) -> Array:
    return region.expected.open_sky()[1] if region.planned else region.found.points.directions


def _of_plan(region: Region) -> list[Finding]:
    share = region.expected.noise.share
    message = (
        f"The randoms are so few that they add {share:.0%} to the shot noise, and widen errors. "
        "Give as many as the real analysis will have."
    )
    return [Finding(message)] * (share > 0.5)


def _of_galaxies(region: Region, ell: float) -> list[Finding]:
    catalogue, mask = region.survey.catalogue, region.expected.mask
    if region.randoms:
        matching = Matching(region, ell)
        own, power = matching.findings(), max(matching.power, _STRONGEST)
    else:
        directions, _, weights = region.found.points
        sky = of_coverage(catalogue, mask) or of_edges(
            mask, directions, weights, catalogue.coordinates
        )
        own, power = [replace(finding, topic="sky") for finding in sky], 0
    return [*own, *_of_counts(region, power), *_of_templates(region)]


def _of_counts(region: Region, power: float) -> list[Finding]:
    """Compare the counts with n̄(r) in a few shells, allowing for at least this P."""
    edges, seen, expected = region.histogram(6 if region.randoms else 3)
    mask, unit = region.expected.mask, region.expected.noise.unit
    volumes = 4 / 3 * np.pi * mask.f_sky * np.diff(edges**3)
    # Shot noise and clustering, with P taken as three times the weights' to be safe.
    variance = 1 / np.maximum(expected / unit, 1) + max(3 * region.expected.power, power) / volumes
    beyond = np.abs(np.log((seen + unit) / (expected + unit))) - 4 * np.sqrt(variance)
    worst, excess = beyond.argmax(), beyond.max()
    if excess < (0.03 if region.randoms else 0.1):
        return []
    counts = (
        f"{expected[worst]:.0f} galaxies between {edges[worst]:.0f} and {edges[worst + 1]:.0f} "
        f"Mpc/h, and there are {seen[worst]:.0f}."
    )
    message = (
        f"The randoms ({mask.name}) do not match the galaxies: they imply {counts} {MATCH}"
        if region.randoms
        else f"The selection function is far from the counts: it expects {counts} Check its units "
        '(Mpc/h), the flux limit and r_max, or use a fitted selection (kind = "fit").'
    )
    return [Finding(message, bool(excess > np.log(2.5)), "counts")]


def _of_templates(region: Region) -> list[Finding]:
    findings = []
    for template in region.survey.templates:
        values = template.at(directions := region.found.points.directions)
        if (blank := np.isnan(values)).mean() > 0.001:
            place = in_words(busiest(directions[blank]), region.survey.catalogue.coordinates)
            message = (
                f"The template {template.name} has no value at {blank.mean():.1%} of the galaxies "
                f"({blank.sum():,}, most of all near {place}), and is taken as its mean there. "
                "Check its `coordinates`, or mask that sky."
            )
            findings.append(Finding(message, certain=bool(blank.mean() > 0.5)))
        elif np.nanmin(values) == np.nanmax(values):
            findings.append(Finding(f"The template {template.name} is constant over the survey."))
    return findings
