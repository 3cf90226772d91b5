"""Sphinx's settings for `make site`. The source folder is the root of the repository."""

import sys
from pathlib import Path

from pygments.lexers import TextLexer

HERE = Path(__file__).resolve().parent
sys.path[:0] = [str(HERE), str(HERE.parents[1])]

project = "statespace"
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**.md", "docs/**.rst", "notebooks/*"]
exclude_patterns = [".*", "build", "site", "runs", "demo"]
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "contents",
    "equations",
    "phones",
    "reference",
]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
nb_execution_mode = "off"  # the notebooks are saved with their output, and `make docs` runs them
nb_merge_streams = True
smartquotes = False  # it would turn the dashes of a flag into one

default_role = "code"
autodoc_typehints = "none"  # the docstrings give the types, with units
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "statespace"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = html_show_copyright = False


def setup(app):
    app.add_lexer("csv", TextLexer)
