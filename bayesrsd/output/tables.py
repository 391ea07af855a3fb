"""Results as tables, in plain text, HTML and LaTeX."""

import html
import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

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
class Table:
    """Rows of text under a header, with notes below."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def __str__(self) -> str:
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


def tex_label(name: str, entry: Mapping[str, Any]) -> str:
    """A parameter's label, for mathematical mode."""
    return entry["label"] or rf"\mbox{{{tex_text(name)}}}"


def entries(summary: Mapping[str, Any]) -> dict[str, Any]:
    """The free parameters, then the derived ones whose names a user's function has not taken."""
    free = summary["parameters"]
    return free | {name: entry for name, entry in summary["derived"].items() if name not in free}


def varies(entry: Mapping[str, Any]) -> bool:
    """False for a quantity derived from fixed parameters alone, whose sd is rounding error."""
    return entry["sd"] > 1e-10 * abs(entry["mean"])


def limit(entry: Mapping[str, Any]) -> str:
    """The 95% limit of a parameter that the data bound on one side only, or else nothing."""
    sides = {"upper": ("<", "q95"), "lower": (">", "q05")}
    if entry.get("limit") not in sides:
        return ""
    sign, quantile = sides[entry["limit"]]
    return f"{sign} {rounded(entry[quantile], entry['sd'])}"


def rounded(value: float | None, error: float | None) -> str:
    """A value to the precision that shows two figures of its error."""
    if value is None:
        return "-"
    if not error:
        return f"{value:.4g}"
    return f"{value:z.{max(0, 1 - math.floor(math.log10(error)))}f}"


def with_error(value: float, error: float) -> str:
    return f"{rounded(value, error)} ± {rounded(error, error)}"


def results(summary: Mapping[str, Any]) -> Table:
    """The marginal and conditional errors side by side, and the state of the run below."""
    truth = summary.get("truth") or {}
    rows = []
    for name, p in entries(summary).items():
        sd = p["sd"]
        row = [
            name,
            with_error(p["mean"], sd),
            f"[{rounded(p['q16'], sd)}, {rounded(p['q84'], sd)}]",
        ]
        if name in summary["parameters"]:
            conditional = p["conditional_sd"]
            row += [rounded(p["maximum_likelihood"], sd), rounded(conditional, conditional)]
            note = _LIMITS.get(p["limit"], "").format(limit(p))
        elif varies(p):
            row, note = [*row, "", ""], "derived"
        else:
            row, note = [name, rounded(p["mean"], None), "", "", ""], "fixed"
        if truth:
            row.append(rounded(truth[name], sd if varies(p) else None) if name in truth else "")
        rows.append([*row, note])
    header = ["parameter", "mean ± sd", "68% marginal", "max. L", "conditional sd"]
    return Table(header + (["truth"] if truth else []) + [""], rows, _notes(summary))


def _notes(summary: Mapping[str, Any]) -> list[str]:
    state = "converged" if summary["converged"] else "has NOT CONVERGED"
    notes = [
        f"{summary['n_galaxies']:,} galaxies, {summary['n_modes']:,} modes. {summary['sampler']} "
        f"{state}, with {summary['effective_samples']:,} effective samples."
    ]
    if evidence := summary["log_evidence"]:
        notes.append(f"ln Z = {evidence['value']:.2f} ± {max(evidence['error'], 0.01):.2f}.")
    notes += [goodness(summary["goodness_of_fit"]), fast_path(summary["fast_path"])]
    share = summary["derived"]["sigma_8"]["share_beyond_k_max"]
    notes.append(f"sigma_8 extrapolates: {share:.0%} of its variance lies beyond k_max.")
    return notes


def goodness(fit: Mapping[str, Any]) -> str:
    """The overall goodness of fit, in a sentence."""
    text = "χ² = {chi_squared:.0f}, where {expected} ± {sd:.0f} is expected (p = {p_value:.2g})."
    return text.format(**fit)


def fast_path(check: Mapping[str, Any]) -> str:
    """The check against the exact likelihood, in a sentence."""
    if check["action"] == "unused":
        return "The exact likelihood was used throughout."
    return (
        "Against the exact likelihood, the fast one scattered by {scatter:.2g} in ln L "
        "({efficiency:.1%} efficiency), and was {action}.".format(**check)
    )


def results_latex(summary: Mapping[str, Any]) -> str:
    """Medians with their 68% marginal intervals, or 95% limits, and the conditional errors."""
    rows = []
    for name, p in entries(summary).items():
        sd, conditional = p["sd"], p.get("conditional_sd")
        if not varies(p):
            value = f"${rounded(p['mean'], None)}$ (fixed)"
        elif limit(p):
            value = rf"${limit(p)}$ (95\%)"
        elif p.get("limit") == "none":
            value = "not constrained"
        else:
            above, below = (rounded(abs(p[q] - p["median"]), sd) for q in ("q84", "q16"))
            value = f"${rounded(p['median'], sd)}^{{+{above}}}_{{-{below}}}$"
        held = f"${rounded(conditional, conditional)}$" if conditional else "--"
        rows.append([f"${tex_label(name, p)}$", value, held])
    if evidence := summary["log_evidence"]:
        error = max(evidence["error"], 0.01)
        rows.append([r"$\ln Z$", rf"${evidence['value']:.2f} \pm {error:.2f}$", "--"])
    return tabular(["Parameter", r"Marginal (68\%)", "Conditional error"], rows)


def settings(config: Mapping[str, Any]) -> Table:
    """Nested settings, one to a row."""

    def flatten(prefix: str, value: Any) -> list[list[str]]:
        if isinstance(value, Mapping):
            return [row for k, v in value.items() for row in flatten(f"{prefix}.{k}", v)]
        return [[prefix[1:], str(value) if len(str(value)) < 300 else f"{str(value)[:300]}…"]]

    return Table(["setting", "value"], flatten("", config))
