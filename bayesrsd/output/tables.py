"""Results as tables, in plain text, HTML and LaTeX."""

import html
import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Any

from bayesrsd.inference.results import (
    Dispersion,
    DistanceTable,
    Estimate,
    FastPath,
    Inference,
    Marginal,
)

_SYMBOLS = "αβγδεζηθκλμνξπρστφχψωΓΔΘΛΞΠΣΦΨΩ±"
_COMMANDS = (
    "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi pi rho sigma tau phi chi "
    "psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega pm"
)
_TEX = {
    **{c: "\\" + c for c in "&%$#_{}"},
    **{c: "{" + c + "}" for c in "[]*"},  # After the end of a row, these would be read as options.
    **{c: f"$\\{name}$" for c, name in zip(_SYMBOLS, _COMMANDS.split(), strict=True)},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_LIMITS = {
    "upper": "upper limit only: {} (95%)",
    "lower": "lower limit only: {} (95%)",
    "none": "not constrained",
}


@dataclass(frozen=True)
class Listing:
    """Rows of text under a header, with notes below."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    prose: bool = False
    """Whether the last column is too long for plain text, and goes below it there."""

    def __str__(self) -> str:
        if self.prose:
            notes = [*(f"{row[0]}: {row[-1]}" for row in self.rows), *self.notes]
            return str(Listing(self.header[:-1], [row[:-1] for row in self.rows], notes))
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        body = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        notes = [textwrap.fill(note, 100, subsequent_indent="  ") for note in self.notes]
        return "\n".join(body + ([""] if notes else []) + notes)

    def html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        head = row(self.header, "th") if any(self.header) else ""
        body = "".join(row(cells, "td") for cells in self.rows)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>{notes}"


def tabular(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A LaTeX table of cells that are already LaTeX. It needs no package."""
    head, *body = (" & ".join(cells) + r" \\" for cells in (header, *rows))
    begin = r"\begin{tabular}{l" + "c" * (len(header) - 1) + "}"
    return "\n".join([begin, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"]) + "\n"


def tex_text(text: str) -> str:
    """Text that LaTeX will print as it stands."""
    return "".join(_TEX.get(character, character) for character in " ".join(text.split()))


def tex_math(text: str) -> str:
    """Numbers, with any ±, in mathematical mode."""
    return "$" + text.replace("±", r"\pm") + "$"


def limit(entry: Marginal) -> str:
    """The 95% limit of a parameter that the data bound on one side only, or else nothing."""
    sides = {
        "upper": f"< {rounded(entry.q95, entry.sd)}",
        "lower": f"> {rounded(entry.q05, entry.sd)}",
    }
    return sides.get(getattr(entry, "limit", ""), "")


def rounded(value: float | None, error: float | None) -> str:
    """A value to the precision that shows two figures of its error."""
    if value is None:
        return "-"
    if not error:
        return f"{value:.4g}"
    return f"{value:z.{max(0, 1 - math.floor(math.log10(error)))}f}"


def with_error(value: float, error: float | None) -> str:
    return f"{rounded(value, error)} ± {rounded(error, error)}"


def in_nats(value: float, error: float) -> str:
    """ln Z or ln B, whose error never shows as zero."""
    return f"{value:.2f} ± {max(error, 0.01):.2f}"


def results(result: Inference) -> Listing:
    """The marginal and conditional errors side by side, and the state of the run below."""
    truth = result.truth or {}
    rows, budget = [], any(p.gaussian_sd for p in result.parameters.values())
    for name, p in result.shown.items():
        sd = p.sd
        row = [name, with_error(p.mean, sd), f"[{rounded(p.q16, sd)}, {rounded(p.q84, sd)}]"]
        if isinstance(p, Estimate):
            conditional = p.conditional_sd
            row += [rounded(p.maximum_likelihood, sd), rounded(conditional, conditional)]
            note = _LIMITS.get(p.limit or "", "").format(limit(p))
        elif p.varies:
            row, note = [*row, "", ""], "derived"
        else:
            row, note = [name, rounded(p.mean, None), "", "", ""], "fixed"
        if budget:
            row += [
                rounded(x, p.gaussian_sd or sd) if p.varies else "" for x in (p.gaussian_sd, sd)
            ]
        if truth:
            row.append(rounded(truth[name], sd if p.varies else None) if name in truth else "")
        rows.append([*row, note])
    header = ["parameter", "mean ± sd", "68% marginal", "max. L", "conditional sd"]
    header += ["Gaussian sd", "full sd"] if budget else []
    return Listing(header + (["truth"] if truth else []) + [""], rows, _notes(result))


def _notes(result: Inference) -> list[str]:
    state = "converged" if result.converged else "has NOT CONVERGED"
    modes = f"{result.n_modes:,} modes (the {result.modes or 'sphere'}'s)"
    data = [f"{result.n_galaxies:,} galaxies", modes] if result.n_galaxies else []
    data += [f"{result.n_distances:,} distances"] if result.n_distances else []
    notes = [
        f"{', '.join(data)}. {result.sampler} {state}, with {result.effective_samples:,} "
        "effective samples."
    ]
    if apart := result.apart:
        each = (
            f"{with_error(x['f_sigma_8'].mean, x['f_sigma_8'].sd)} from the {k}"
            for k, x in apart.items()
        )
        notes.append(f"Apart, f_sigma_8 is {' and '.join(each)}.")
    if result.z_pivot is not None:
        notes.append(f"beta, P(k) and f_sigma_8 are those at z = {result.z_pivot:g}.")
    if local := result.local_amplitude:
        widths = " and ".join(f"{region.width:.1%}" for region in local)
        notes.append(f"The full errors allow for a local amplitude that is uncertain by {widths}.")
    if result.sigma_v:
        notes.append(_dispersion(result.sigma_v))
    if evidence := result.log_evidence:
        notes.append(f"ln Z = {in_nats(evidence.value, evidence.error)}.")
    notes += [goodness(result), fast_path(result.fast_path)]
    if sigma_8 := result.derived.get("sigma_8"):
        share = sigma_8.share_beyond_k_max
        notes.append(f"b_sigma_8 extrapolates: {share:.0%} of its variance lies beyond k_max.")
    return notes


def _dispersion(found: Dispersion) -> str:
    if found.treatment == "marginalised":
        return f"sigma_v is marginalised, and comes to {with_error(found.value, found.sd)} km/s."
    if found.treatment == "held":
        return f"These modes hardly feel sigma_v, so it is held at {found.value:g} km/s."
    fixed = f"sigma_v is fixed at {found.value:g} km/s."
    if found.beta_shift is None:
        return fixed
    return f"{fixed} Marginalising it would move beta by about {found.beta_shift:+z.2f}."


def outliers(tables: Sequence[DistanceTable]) -> Listing | None:
    """Every one, or None if there is none."""
    rows = [
        [table.name, *(f"{x:.8g}" for x in astuple(each))]
        for table in tables
        for each in table.outliers
    ]
    return Listing(["outlier in", "data row", "lon", "lat", "cz", "σ"], rows) if rows else None


def goodness(result: Inference) -> str:
    """The overall goodness of fit, in a sentence."""
    return f"{result.goodness_of_fit} (p = {result.goodness_of_fit.p_value:.2g})."


def fast_path(path: FastPath) -> str:
    """How the fast likelihood fared, in a sentence."""
    if path.action == "unused":
        return "The exact likelihood was used throughout."
    return (
        f"Against the exact likelihood, the fast one scattered by {path.scatter:.2g} in ln L "
        f"({path.efficiency:.1%} efficiency), and was {path.action}."
    )


def results_latex(result: Inference) -> str:
    """Medians with their 68% marginal intervals, or 95% limits, and the conditional errors."""
    rows = []
    for name, p in result.shown.items():
        sd, conditional = p.sd, getattr(p, "conditional_sd", None)
        if not p.varies:
            value = f"${rounded(p.mean, None)}$ (fixed)"
        elif limit(p):
            value = rf"${limit(p)}$ (95\%)"
        elif getattr(p, "limit", None) == "none":
            value = "not constrained"
        else:
            above, below = (rounded(abs(q - p.median), sd) for q in (p.q84, p.q16))
            value = f"${rounded(p.median, sd)}^{{+{above}}}_{{-{below}}}$"
        held = f"${rounded(conditional, conditional)}$" if conditional else "--"
        label = p.label or rf"\mbox{{{tex_text(name)}}}"
        rows.append([f"${label}$", value, held])
    if evidence := result.log_evidence:
        rows.append([r"$\ln Z$", tex_math(in_nats(evidence.value, evidence.error)), "--"])
    return tabular(["Parameter", r"Marginal (68\%)", "Conditional error"], rows)


def settings(config: Mapping[str, Any]) -> Listing:
    """Nested settings, one to a row."""

    def flatten(prefix: str, value: Any) -> list[list[str]]:
        if isinstance(value, Mapping):
            return [row for k, v in value.items() for row in flatten(f"{prefix}.{k}", v)]
        return [[prefix[1:], str(value) if len(str(value)) < 300 else f"{str(value)[:300]}…"]]

    return Listing(["setting", "value"], flatten("", config))
