"""A mkdocs hook that turns GitHub's maths into MathML, which browsers typeset with no script."""

import html
import logging
import re
from typing import Any

from latex2mathml.converter import convert

logger = logging.getLogger("mkdocs.hooks.typeset")

# What Markdown makes of a "math" fence, and of backticks between dollars.
_DISPLAY = re.compile(r'<pre[^>]*><code class="language-math">(.*?)</code></pre>', re.DOTALL)
_INLINE = re.compile(r"\$<code>([^<]*)</code>\$")
_NUMBER = re.compile(r"\\qquad \((\d+)\)\s*$")

_AS_IN_TEX = {
    r"<mi>(?=&#x003(9[1-9A-F]|A[0-9]);)": '<mi mathvariant="normal">',  # upright Greek capitals
    r"<mi>(ln|exp)</mi>": r'<mo lspace="0.1em" rspace="0.17em">\1</mo>',  # room around functions
    r"<mo>(?=&#x0002F;)": '<mo lspace="0" rspace="0">',  # none around a slash
    r'<mo stretchy="true">(?=&#x000AF;)': '<mo stretchy="false">',  # a bar that stays visible
}


def on_page_content(content: str, **_: Any) -> str:
    content = content.replace(" ± ", "&nbsp;±&nbsp;")  # A value stays on one line with its error.
    content = _DISPLAY.sub(lambda match: _equation(match[1]), content)
    return _INLINE.sub(lambda match: _mathml(match[1], "inline"), content)


def _equation(tex: str) -> str:
    """A displayed equation, with its number moved to the margin."""
    maths = f"<div>{_mathml(_NUMBER.sub('', tex), 'block')}</div>"
    if number := _NUMBER.search(tex):
        return f'<div class="equation" id="eq-{number[1]}">{maths}<span>({number[1]})</span></div>'
    return f'<div class="equation">{maths}</div>'


def _mathml(tex: str, display: str) -> str:
    # The converter knows "aligned" by its other name.
    mathml = convert(html.unescape(tex).replace("{aligned}", "{align*}"), display=display)
    for command in re.findall(r"\\\w+", mathml):
        logger.warning("Cannot typeset %s in: %s", command, tex)
    for pattern, replacement in _AS_IN_TEX.items():
        mathml = re.sub(pattern, replacement, mathml)
    return mathml
