"""Equations as MathML, which browsers typeset themselves, so that the site works offline."""

from docutils import nodes
from latex2mathml.converter import convert


def mathml(latex, display):
    # The converter knows the starred environment alone, whereas Markdown viewers want `aligned`.
    latex = latex.replace("{aligned}", "{align*}")
    latex = latex.replace(r"\log ", r"\log\, ")  # it leaves no space before the argument
    return convert(latex, display=display).replace("<mi>&#x0007E;</mi>", "<mo>∼</mo>")


def write_inline(writer, node):
    writer.body.append(mathml(node.astext(), "inline"))
    raise nodes.SkipNode


def write_block(writer, node):
    writer.body.append(f'<div class="equation">{mathml(node.astext(), "block")}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_inline, None), (write_block, None))
