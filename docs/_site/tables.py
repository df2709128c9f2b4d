"""Keep a table's short cells on one line, since a browser breaks 3e-2 at its hyphen."""

from docutils import nodes

LONGEST = 17  # characters


def mark_short_cells(_app, tree):
    for cell in tree.findall(nodes.entry):
        if len(cell.astext()) <= LONGEST and "-" in cell.astext():
            cell["classes"].append("unbroken")


def setup(app):
    app.connect("doctree-read", mark_short_cells)
