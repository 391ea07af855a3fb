"""Write docs/api.md from the public names, as Python sees them at run time.

Annotations are left out, since their text depends on the versions of Python and NumPy. Nothing is
said twice: keywords that are also a config's keys, and members that classes share, get a link.
"""

import ast
import dataclasses
import functools
import inspect
import itertools
import re
import sys
import textwrap
from pathlib import Path

import bayesrsd as br
from bayesrsd.catalogue.options import Columns, DistanceColumns, RandomColumns
from bayesrsd.inference.samplers import Options
from bayesrsd.likelihood.settings import Settings
from bayesrsd.sky.options import MaskOptions, TemplateOptions

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
COMMAND = "python -m tests.api_page"

PREAMBLE = f"""\
# Python API

<!-- Generated from the docstrings by `{COMMAND}`. Edit those, not this page. -->

These names are the public interface, under `import bayesrsd as br`; submodules may change. Each
list gives the arguments, then the attributes and methods, which start with a dot. `**keys` are the
keys of a config's table; `help()` spells them out. Equations are in [The method](method.md)."""

PARTS = {
    "Data": ["survey", "catalogue", "sky"],
    "Models": ["likelihood", "cosmology"],
    "Priors and targets": ["inference"],
    "Fits, checks and maps": ["api", "output", "mocks"],
    "Configs and errors": ["config", "core"],
}
FIRST = "Survey Catalogue Mask Randoms Distances Template Selection Likelihood Spectrum Priors"
FIRST += " sample Posterior load"
KEYS = {
    "Catalogue": (Columns, "[`[catalogue]`](files.md#catalogues)"),
    "Randoms": (RandomColumns, "[`[randoms]`](deep-surveys.md#randoms)"),
    "Distances": (DistanceColumns, "[`[distances]`](distances.md#a-joint-fit)"),
    "Mask": (MaskOptions, "[`[mask]`](files.md#masks)"),
    "Template": (TemplateOptions, "[`[[templates]]`](deep-surveys.md#systematics)"),
    "Likelihood": (Settings, "[`[analysis]`](config.md#analysis)"),
    "sample": (Options, "[`[sampler]`](config.md#sampler)"),
}
UNLIKE_THEIR_KEYS = {"bias", "weight_power", "sampler"}
OPERATORS = {"__len__": "len({})", "__mul__": "{} * other", "__or__": "{} | other"}
PROPERTIES = (property, functools.cached_property)


def public():
    return {name: getattr(br, name) for name in br.__all__ if not name.startswith("_")}


@functools.cache
def parts():
    """Each part's names: the chief ones, then by file, a function before what it returns."""
    folders = [folder for part in PARTS.values() for folder in part]
    places = {name: item.__module__.split(".")[1:] for name, item in public().items()}
    names = sorted(places, key=lambda n: (folders.index(places[n][0]), places[n], n.swapcase()))
    names = list(dict.fromkeys(FIRST.split() + names))
    return {title: [n for n in names if places[n][0] in own] for title, own in PARTS.items()}


def page():
    index, body = ["| Part | Names |", "|---|---|"], []
    for title, names in parts().items():
        index.append(f"| {title} | {', '.join(map(link, names))} |")
        entries = {name: list(entry(name, getattr(br, name))) for name in names}
        lines = {n: f"- {entries[n][0]}" for n in names if brief(n)}
        body += [f"## {title}", *(line for n, line in lines.items() if not parent(n))]
        for base in dict.fromkeys(b for n in names for b in shared_bases(getattr(br, n))):
            heirs = [f"`{n}`" for n in names if base in shared_bases(getattr(br, n))]
            if shared := list(members(base)):
                body += [f"{', '.join(heirs[:-1])} and {heirs[-1]} all have:", *shared]
        for name in (n for n in names if n not in lines):
            kinds = [line for n, line in lines.items() if parent(n) == name]
            body += [f"### `br.{name}`", *entries[name], *["Among them:"] * bool(kinds), *kinds]
    return joined([PREAMBLE, "\n".join(index), *body]) + "\n"


def joined(blocks):
    """Paragraphs, of which neighbouring bullets make one list."""
    return re.sub(r"(?m)^(- .*\n)\n(?=- )", r"\1", "\n\n".join(blocks))


@functools.cache
def brief(name):
    """Whether a line says it all, so that it needs no heading. A function always has one."""
    item = getattr(br, name)
    return inspect.isclass(item) and "---" not in own_doc(item) and not declared_by(item)


def parent(name):
    """The public class that it derives from, if there is one."""
    return next((base.__name__ for base in ours(getattr(br, name))[1:] if exported(base)), None)


def entry(name, item):
    """The paragraphs and bullets that describe one class or function."""
    table, where = KEYS.get(name, (None, ""))
    keys = {field.name for field in dataclasses.fields(table)} if table else set()
    keys -= UNLIKE_THEIR_KEYS
    blocks = list(paragraphs(own_doc(item), keys | {"**options"} if keys else keys))
    opening = list(itertools.takewhile(lambda block: block[:2] not in ("- ", "``"), blocks))
    said = [f"`{usage(name, item, keys)}`:", *opening]
    if not inspect.isclass(item):
        said += [f"Returns a {link(returned)}."] if (returned := result(item)) else []
    elif bases := [b for b in item.__mro__[1:-1] if exported(b) or b.__module__ == "builtins"]:
        said += [] if parent(name) and brief(name) else [f"A {link(bases[0].__name__)}."]
    yield " ".join(said + [f"Its `**keys` are those of {where}."] * bool(keys))
    yield from blocks[len(opening) :]
    if inspect.isclass(item):
        yield from members(item)


def usage(name, item, keys):
    """How to call it; just the name for errors and abstract classes."""
    if inspect.isclass(item) and (issubclass(item, BaseException) or inspect.isabstract(item)):
        return name
    parameters = [p for p in inspect.signature(item).parameters.values() if p.name not in keys]
    return f"{name}({', '.join(arguments(parameters) + ['**keys'] * bool(keys))})"


def arguments(parameters):
    """The comma-separated parts of a signature, with its ``/`` and ``*``."""
    shown = [p for p in parameters if not p.name.startswith("_")]
    bare = inspect.Signature([inspect.Parameter(p.name, p.kind) for p in shown])
    defaults = {p.name: f"={literal(p.default)}" for p in shown if p.default is not p.empty}
    return [part + defaults.get(part, "") for part in str(bare)[1:-1].split(", ") if part]


def literal(value):
    """A default's text, free of addresses and of anything else that differs between runs."""
    if isinstance(value, set | frozenset) and value:
        return "{" + ", ".join(sorted(map(literal, value))) + "}"
    text = getattr(value, "__name__", None) or repr(value)
    return "..." if text.startswith("<") else text if '"' in text else text.replace("'", '"')


def result(function):
    """The public class that a function returns, if it does."""
    annotation = inspect.signature(function).return_annotation
    name = annotation if isinstance(annotation, str) else getattr(annotation, "__name__", None)
    return name if name in br.__all__ else None


def ours(cls):
    return [base for base in getattr(cls, "__mro__", ()) if base.__module__.startswith("bayesrsd.")]


def shared_bases(cls):
    """Its bases that are not public, and that several public classes have."""

    def heirs(base):
        return sum(base in ours(item) for item in public().values())

    return [b for b in ours(cls) if not exported(b) and heirs(b) > 1]


def declared_by(cls):
    """The docstring of each member, but for those that a public or a shared base describes."""
    elsewhere = {*shared_bases(cls), *filter(exported, ours(cls))} - {cls}
    found = {}
    for base in reversed(ours(cls)):
        for name, doc in declared(base):
            if doc or name not in found:
                found[name] = base, doc
    return {name: doc for name, (base, doc) in sorted(found.items()) if base not in elsewhere}


def members(cls):
    """A bullet for each attribute that the class's docstring leaves out, and for each method."""
    attributes = "".join(re.split(r"(?m)^Attributes\n-+\n", own_doc(cls))[1:])
    described = ", ".join(re.findall(r"(?m)^\w+(?:, \w+)*", attributes)).split(", ")
    docs = {name: doc for name, doc in declared_by(cls).items() if name not in described}
    found = {name: inspect.getattr_static(cls, name, None) for name in docs}
    for name in sorted(docs, key=lambda name: is_method(found[name])):
        label = method_usage(cls, name, found[name]) if is_method(found[name]) else f".{name}"
        abstract = exported(cls) and getattr(found[name], "__isabstractmethod__", False)
        text = " ".join(block.removeprefix("- ") for block in paragraphs(docs[name]))
        yield bullet(f"`{label}`" + " (abstract)" * abstract, text)


def declared(cls):
    """The name and docstring of each public member that a class's own body holds."""
    try:
        body = ast.parse(textwrap.dedent(inspect.getsource(cls))).body[0].body
    except (OSError, TypeError):  # The class was made at run time.
        body = []
    # Python discards the string that follows an attribute, so it is read from the source.
    for field, after in itertools.pairwise(body):
        match field, after:
            case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(ast.Constant(str(doc))):
                if not name.startswith("_"):
                    yield name, inspect.cleandoc(doc)
    for name, member in vars(cls).items():
        visible = not name.startswith("_") or name == "__call__" or name in OPERATORS
        if visible and (is_method(member) or isinstance(member, PROPERTIES)):
            yield name, own_doc(member)


def is_method(member):
    return inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)


def method_usage(cls, name, member):
    instance = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", cls.__name__).lower()
    if name in OPERATORS:
        return OPERATORS[name].format(instance)
    parameters = list(inspect.signature(getattr(cls, name)).parameters.values())
    if inspect.isfunction(member):
        name = instance if name == "__call__" else f".{name}"
        parameters = [p for p in parameters if p.name != "self"]
    else:
        name = f"{cls.__name__}.{name}"
    return f"{name}({', '.join(arguments(parameters))})"


def own_doc(item):
    """Its docstring, unless that is the signature that a dataclass fills in."""
    doc = inspect.cleandoc(item.__doc__ or "")
    return "" if inspect.isclass(item) and doc.startswith(f"{item.__name__}(") else doc


def paragraphs(doc, omitted=frozenset()):
    """A NumPy-style docstring as paragraphs and bullets of Markdown, less some parameters."""
    opening, *sections = re.split(r"^(\w[\w ]*)\n-{3,}\n", doc, flags=re.MULTILINE)
    yield from prose(opening)
    for title, text in zip(sections[::2], sections[1::2], strict=True):
        dot = "." * (title == "Attributes")
        # An item is a line of names, and the indented lines below it.
        while item := re.match(r"(\S.*)\n((?:\n* +\S.*\n?)+)\n*", text):
            names, text = item[1].split(", "), text[item.end() :]
            if dot or not omitted.issuperset(names):
                yield bullet(", ".join(f"`{dot}{name}`" for name in names), inline(item[2]))
        yield from prose(text)


def prose(text):
    for block in filter(str.strip, re.split(r"\n{2,}", text.strip("\n"))):
        if block.startswith((" ", ">>>")):
            yield f"```text\n{textwrap.dedent(block)}\n```"
        elif block.startswith("- "):
            yield "\n".join(f"- {inline(item)}" for item in block[2:].split("\n- "))
        else:
            yield re.sub("::$", ":", inline(block))


def inline(text):
    """One line of Markdown: code is kept, public names are linked, and the rest is escaped."""

    def convert(match):
        code, name, special = match.groups()
        if special:
            return {"<": "&lt;", "**": "**"}.get(special, f"\\{special}")
        return f"`{code}`" if code else link(name)

    pattern = r"``(.+?)``|`(.+?)`|(\*\*|[*\\<]|\b_|_\b|\](?=\())"
    return re.sub(pattern, convert, " ".join(text.split()))


def bullet(label, text):
    return f"- {label}: {text}" if text else f"- {label}"


def link(name):
    if name not in public():
        return f"`{name}`"
    (part,) = (title for title, names in parts().items() if name in names)
    heading = parent(name) if brief(name) else name
    anchor = f"br{heading}" if heading else "-".join(re.findall(r"\w+", part))
    return f"[`{name}`](#{anchor.lower()})"


def exported(cls):
    return public().get(cls.__name__) is cls


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
    print(f"Wrote {PAGE}", file=sys.stderr)
