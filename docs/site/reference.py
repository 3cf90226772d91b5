"""The API reference: a page for each public module, from the docstrings of its `__all__`."""

import importlib
import inspect
import shutil
from pathlib import Path

from sphinx.util.inspect import signature, stringify_signature

from tests.manual import PUBLIC

FOLDER = "docs/reference"


def page(name, described):
    """`described` holds the ids of what earlier pages have, which is indexed there alone."""
    module = importlib.import_module(name)
    title = name.removeprefix("statespace.")
    lines = [title, "=" * len(title), "", f".. module:: {name}", ""]
    for item in sorted(module.__all__, key=str.lower):
        member = getattr(module, item)
        again = ["   :no-index:"] if id(member) in described else []
        described.add(id(member))
        if inspect.isclass(member):
            lines += [f".. autoclass:: {item}", "   :members:", *again, ""]
        elif inspect.isfunction(member):
            lines += [f".. autofunction:: {item}", *again, ""]
        elif not inspect.ismodule(member):
            own = member.__doc__ if member.__doc__ != type(member).__doc__ else None
            text = inspect.cleandoc(own or f"A `{type(member).__name__}`.").split("\n\n")[0]
            lines += [f".. data:: {item}", "", f"   {' '.join(text.split())}", ""]
    return "\n".join(lines)


def write_pages(app):
    folder = Path(app.srcdir, FOLDER)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    described = set()
    for name in PUBLIC:
        (folder / f"{name}.rst").write_text(page(name, described), encoding="utf-8")


def list_pages(app, name, source):
    if name == "docs/api":
        source[0] += "\n## Reference\n\n```{toctree}\n:glob:\n:maxdepth: 1\n\nreference/*\n```\n"


def show_options(app, what, name, member, options, arguments, returns):
    """A model's `__new__` takes anything, to explain a wrong option. `__init__` lists them."""
    if what == "class" and arguments == "(*_, **options)":
        own = signature(member.__init__, bound_method=True)
        return stringify_signature(own, show_annotation=False, show_return_annotation=False), None


def setup(app):
    app.connect("autodoc-process-signature", show_options)
    app.connect("builder-inited", write_pages)
    app.connect("source-read", list_pages)
