"""Marks what the style sheet must treat apart on a narrow screen."""

from docutils import nodes

SENTENCE = 45  # characters in a cell: more would leave a few words to a line, out of sight


def mark_prose(app, document, name):
    """A phone shows each row of a table of sentences as a list of its cells."""
    for table in document.findall(nodes.table):
        headers, *rows = table.findall(nodes.row)
        if all(len(cell.astext()) <= SENTENCE for row in rows for cell in row):
            continue
        table["classes"].append("prose")
        for row in rows:
            for header, cell in zip(headers, row, strict=True):
                if not cell.astext():
                    cell["classes"].append("empty")
                else:
                    # The style sheet shows it only where it hides the row of headers.
                    label = nodes.inline(text=header.astext(), classes=["header-of-cell"])
                    cell.insert(0, label)


def mark_flags(app, document, name):
    """A browser would break a line between a flag's dashes and its name."""
    for code in document.findall(nodes.literal):
        if "--" in code.astext():
            code["classes"].append("flags")


def setup(app):
    app.connect("doctree-resolved", mark_flags)
    app.connect("doctree-resolved", mark_prose)
