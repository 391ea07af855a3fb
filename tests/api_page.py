"""Write docs/api.md from the public names, as Python sees them at run time.

Annotations are left out, since their text depends on the versions of Python and NumPy.
"""

import ast
import functools
import inspect
import itertools
import re
import sys
import textwrap
from pathlib import Path

import bayesrsd as br

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
COMMAND = "python -m tests.api_page"

PREAMBLE = f"""\
# API reference

<!-- Generated from the docstrings by `{COMMAND}`. Edit those, not this page. -->

These names are the public interface, under `import bayesrsd as br`. Submodules and names that start
with `_` may change. Arguments after a `*` must be given by keyword. Equation numbers are those of
[The method](method.md)."""

WIDTH = 88
OPERATORS = {"__len__": "len({})", "__mul__": "{} * other", "__or__": "{} | other"}
PROPERTIES = (property, functools.cached_property)
LISTS = {"Parameters", "Other Parameters", "Attributes", "Returns", "Yields", "Raises", "Warns"}


def public():
    return {name: getattr(br, name) for name in br.__all__ if not name.startswith("_")}


def page():
    """The whole page, with a section for each of the package's folders."""
    groups = {}
    for name, item in sorted(public().items(), key=lambda pair: (pair[1].__module__, pair[0])):
        groups.setdefault(item.__module__.split(".")[1], []).append(name)
    index, body = ["| Part | Names |", "|---|---|"], []
    for module, names in groups.items():
        title = "Fits, checks and maps" if module == "api" else module.capitalize()
        index.append(f"| {title} | {', '.join(map(link, names))} |")
        body += [f"## {title}", *(part for n in names for part in entry(n, getattr(br, n)))]
    return "\n\n".join([PREAMBLE, "\n".join(index), *body]) + "\n"


def entry(name, item):
    """The paragraphs that describe one class or function."""
    yield f"### `br.{name}`"
    if call := usage(name, item):
        yield f"```text\n{call}\n```"
    if not inspect.isclass(item):
        yield from paragraphs(own_doc(item))
        if returned := result(item):
            yield f"Returns a {link(returned)}."
        return
    bases = [b for b in item.__mro__[1:] if exported(b) or b.__module__ == "builtins"]
    if bases[0] is not object:
        yield f"Subclass of {link(bases[0].__name__)}."
    yield from paragraphs(own_doc(item))
    yield from members(item)


def usage(name, item):
    """How to call it; nothing for errors, abstract classes, and results made from private parts."""
    if inspect.isclass(item) and (issubclass(item, BaseException) or inspect.isabstract(item)):
        return None
    parameters = inspect.signature(item).parameters.values()
    if any(p.name.startswith("_") and p.default is p.empty for p in parameters):
        return None
    parts = arguments(parameters)
    if len(line := f"{name}({', '.join(parts)})") <= WIDTH:
        return line
    lines = ["   "]
    for part in parts:
        if len(lines[-1]) + len(part) + 2 > WIDTH:
            lines.append("   ")
        lines[-1] += f" {part},"
    return "\n".join([f"{name}(", *lines, ")"])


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


def members(cls):
    """A class's attributes and methods. Those that a public base describes are only named."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("bayesrsd.")]
    found = {base: dict(declared(base)) for base in ours}
    lists = {"Properties": [], "Methods": []}
    inherited = {}
    attributes = re.split(r"^Attributes\n-+\n", own_doc(cls), flags=re.MULTILINE)[1:]
    described = ", ".join(re.findall(r"^\w+(?:, \w+)*", "".join(attributes), re.MULTILINE))
    names = {name for base in ours for name in found[base]} - set(described.split(", "))
    for name in sorted(names):
        owners = [base for base in ours if name in found[base]]
        documented = [base for base in owners if found[base][name]]
        source = (documented or owners)[0]
        parent = next((b for b in ours[1:] if exported(b) and source in b.__mro__), None)
        if parent:
            inherited.setdefault(parent, []).append(f"`{name}`")
            continue
        member = inspect.getattr_static(cls, name, None)
        method = is_method(member)
        label = f"`{method_usage(cls, name, member) if method else name}`"
        if getattr(member, "__isabstractmethod__", False):
            label += " (abstract)"
        first, *rest = list(paragraphs(found[source][name])) or [""]
        text = "\n\n".join([bullet(label, first), *(textwrap.indent(p, "    ") for p in rest)])
        lists["Methods" if method else "Properties"].append(text)
    for title, items in lists.items():
        if items:
            yield f"**{title}**"
            yield ("\n\n" if any("\n" in item for item in items) else "\n").join(items)
    for parent, labels in inherited.items():
        yield f"As in {link(parent.__name__)}: {', '.join(labels)}."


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
        name = instance if name == "__call__" else name
        parameters = [p for p in parameters if p.name != "self"]
    else:
        name = f"{cls.__name__}.{name}"
    return f"{name}({', '.join(arguments(parameters))})"


def own_doc(item):
    """Its docstring, unless that is the signature that a dataclass fills in."""
    doc = inspect.cleandoc(item.__doc__ or "")
    return "" if inspect.isclass(item) and doc.startswith(f"{item.__name__}(") else doc


def paragraphs(doc):
    """A NumPy-style docstring as paragraphs of Markdown."""
    opening, *sections = re.split(r"^(\w[\w ]*)\n-{3,}\n", doc, flags=re.MULTILINE)
    yield from prose(opening)
    for title, text in zip(sections[::2], sections[1::2], strict=True):
        yield f"**{title}**"
        items = []
        # An item is a line of names, and the indented lines below it.
        while title in LISTS and (item := re.match(r"(\S.*)\n((?:\n* +\S.*\n?)+)\n*", text)):
            names, _, kind = item[1].partition(" : ")
            label = ", ".join(f"`{name.strip('`')}`" for name in names.split(", "))
            items.append(bullet(label + (f" ({inline(kind)})" if kind else ""), inline(item[2])))
            text = text[item.end() :]
        if items:
            yield "\n".join(items)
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
            return "&lt;" if special == "<" else f"\\{special}"
        return f"`{code}`" if code else link(name)

    pattern = r"``(.+?)``|`(.+?)`|([*\\<]|\b_|_\b|\](?=\())"
    return re.sub(pattern, convert, " ".join(text.split()))


def bullet(label, text):
    return f"- {label}: {text}" if text else f"- {label}"


def link(name):
    return f"[`{name}`](#br{name.lower()})" if name in public() else f"`{name}`"


def exported(cls):
    return public().get(cls.__name__) is cls


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
    print(f"Wrote {PAGE}", file=sys.stderr)
