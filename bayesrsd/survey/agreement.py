"""Signs that a catalogue, a mask and a selection function do not belong together."""

import itertools
from collections.abc import Sequence

import numpy as np

from bayesrsd.core.errors import Finding
from bayesrsd.core.types import Array
from bayesrsd.survey.coverage import of_coverage, of_edges
from bayesrsd.survey.found import STRAYS
from bayesrsd.survey.region import Region

_FEWEST_RANDOMS = 4  # to each galaxy
_STRONGEST = 4e4  # (Mpc/h)³: the peak of P for luminous red galaxies
_MATCH = (
    "Check that the two files are of one sample, with the same cuts, columns and kind of weights."
)


def diagnose(regions: Sequence[Region]) -> list[Finding]:
    """All that looks amiss in some regions, and in the files that they were read from."""
    findings = []
    for region in regions:
        noted = [*region.survey.catalogue.warnings, *region.survey.mask.warnings]
        noted += region.randoms.warnings if region.randoms else []
        own = [*map(Finding, noted), *of_sky(region), *_of_counts(region), *_of_templates(region)]
        own += map(Finding, _of_randoms(region)) if region.randoms else []
        label = f"{region.name}: " if len(regions) > 1 else ""
        findings += [Finding(label + f.message, f.certain) for f in own]
    for first, second in itertools.combinations(regions, 2):
        pairs = (first, second), (second, first)
        shared = max((a.expected.mask.at(b.found.points.directions) > 0).mean() for a, b in pairs)
        if shared > 0.02:
            message = (
                f"The regions {first.name} and {second.name} share {shared:.0%} of their sky, but "
                "are taken as independent. Join them into one, or mask the overlap in one of them."
            )
            findings.append(Finding(message, certain=bool(shared > 0.3)))
    return findings


def of_sky(region: Region) -> list[Finding]:
    """Whether the galaxies fill the mask, or follow the randoms, across the sky."""
    mask, cone = region.expected.mask, region.expected.cone
    directions, _, weights = region.found.points
    if not region.randoms:
        return of_coverage(region.survey.catalogue, mask) or of_edges(mask, directions, weights)
    mismatch = f"The randoms ({mask.name}) do not match the galaxies"
    if (strays := region.found.strays) >= STRAYS:
        message = f"{mismatch}: {strays:.1%} of these lie clear of them, and are left out."
        return [Finding(f"{message} {_MATCH}", certain=strays > 0.2)]
    r = np.linspace(cone.r_min, cone.r_max, 101)[1:]
    density, step = region.expected.selection(r), r[1] - r[0]
    depth = step * (density @ r**2) ** 2 / (density**2 @ r**2)  # the volume of a steradian
    for nside in (1, 4, 16):
        sky, pixel = region.patches(nside)
        seen, full = np.bincount(pixel, weights, len(sky)), sky > 0.2 * sky.max()
        expected, volumes = sky * seen.sum() / sky.sum(), 4 * np.pi * sky / len(sky) * depth
        worst, excess = _worst(region, seen[full], expected[full], volumes[full])
        if excess > 0.03:
            ratio = seen[full][worst] / expected[full][worst]
            message = f"{mismatch}: a patch of {60 / nside:.0f}° has {ratio:.2f} times its share."
            return [Finding(f"{message} {_MATCH}")]
    return []


def _of_counts(region: Region) -> list[Finding]:
    """Compare the counts with the selection function in a few shells."""
    edges, seen, expected = region.histogram(6 if region.randoms else 3)
    mask = region.expected.mask
    volumes = 4 / 3 * np.pi * mask.f_sky * np.diff(edges**3)
    worst, excess = _worst(region, seen, expected, volumes)
    if excess < (0.03 if region.randoms else 0.1):
        return []
    counts = (
        f"{expected[worst]:.0f} galaxies between {edges[worst]:.0f} and {edges[worst + 1]:.0f} "
        f"Mpc/h, and there are {seen[worst]:.0f}."
    )
    message = (
        f"The randoms ({mask.name}) do not match the galaxies: they imply {counts} {_MATCH}"
        if region.randoms
        else f"The selection function is far from the counts: it expects {counts} Check its units "
        '(Mpc/h), the flux limit and r_max, or use a fitted selection (kind = "fit").'
    )
    return [Finding(message, certain=bool(excess > np.log(2.5)))]


def _worst(region: Region, seen: Array, expected: Array, volumes: Array) -> tuple[int, float]:
    """The cell that is furthest from its expected count, and how far beyond 4σ, in the log."""
    unit = region.expected.noise.unit
    # Shot noise and clustering, with P taken as three times the weights' to be safe.
    power = max(3 * region.expected.power, _STRONGEST if region.randoms else 0)
    noise = np.sqrt(1 / np.maximum(expected / unit, 1) + power / volumes)
    excess = np.abs(np.log((seen + unit) / (expected + unit))) - 4 * noise
    return int(excess.argmax()), float(excess.max())


def _of_randoms(region: Region) -> list[str]:
    messages, wanted, frame = [], region.expected.cone.frame, region.expected.frame
    if (share := region.expected.noise.share) > 1 / _FEWEST_RANDOMS:
        messages.append(
            f"There are too few randoms: {1 / share:.1f} to each galaxy, which adds {share:.0%} to "
            "the shot noise. Give at least ten times as many randoms as galaxies."
        )
    if wanted is not None and wanted != frame:
        messages.append(
            f"With randoms the analysis works in the catalogue's frame, {frame}, and not in "
            f"{wanted}. Our own motion is modelled either way; remove the analysis's `frame`."
        )
    return messages


def _of_templates(region: Region) -> list[Finding]:
    findings = []
    for template in region.survey.templates:
        values = template.at(region.found.points.directions)
        if (blank := np.isnan(values).mean()) > 0.001:
            message = (
                f"The template {template.name} has no value at {blank:.1%} of the galaxies, and is "
                "taken as its mean there. Check its `coordinates`, or mask that sky."
            )
            findings.append(Finding(message, certain=bool(blank > 0.5)))
        elif np.nanmin(values) == np.nanmax(values):
            findings.append(Finding(f"The template {template.name} is constant over the survey."))
    return findings
