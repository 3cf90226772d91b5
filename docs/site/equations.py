"""Equations as MathML, which browsers typeset themselves, so that the site works offline."""

import re

from docutils import nodes
from latex2mathml.converter import convert

# A prime is small and high already, and all but vanishes as a superscript.
_PRIMED = re.compile(r"<msup>(<mi>[^<]+</mi>)(<mi>&#x02032;</mi>)</msup>")


def mathml(latex, display):
    # The converter knows the starred environment alone, whereas Markdown viewers want `aligned`.
    latex = latex.replace("{aligned}", "{align*}")
    latex = latex.replace(r"\log ", r"\log\, ")  # it leaves no space before the argument
    latex = re.sub(r"(?<=[\w)]) \\exp", r"\\, \\exp", latex)  # nor after a factor
    markup = convert(latex, display=display).replace("<mi>&#x0007E;</mi>", "<mo>∼</mo>")
    return _PRIMED.sub(r"<mrow>\1\2</mrow>", markup)


def write_inline(writer, node):
    writer.body.append(mathml(node.astext(), "inline"))
    raise nodes.SkipNode


def write_block(writer, node):
    writer.body.append(f'<div class="equation">{mathml(node.astext(), "block")}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_inline, None), (write_block, None))
