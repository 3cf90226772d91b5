"""The site's navigation, taken from the README's lists of pages so that there is only one."""

import re
import shutil
from pathlib import Path

_SECTION = re.compile(r"^#{2,3} (.*)\n((?:(?!^#).*\n)*)", re.M)
_LISTED_PAGE = re.compile(r"^\| \[([^]]+)\]\(([^)#]+)\)", re.M)


def add_navigation(app, name, source):
    if name != app.config.root_doc:
        return
    for caption, body in _SECTION.findall(source[0]):
        listed = _LISTED_PAGE.findall(body.replace("*", ""))  # the side bar shows plain text
        if pages := [f"{title} <{path}>" for title, path in listed]:
            lines = ["", "```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```", ""]
            source[0] += "\n".join(lines)


def make_front_page(app, failure):
    if not failure:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("build-finished", make_front_page)
