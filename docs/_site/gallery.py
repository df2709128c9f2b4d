"""The notebooks as pages of the site, and their list as a gallery of pictures."""

import re
import shutil
from base64 import b64decode
from pathlib import Path

import nbformat

DOCS = Path(__file__).parents[1]
COPIES = DOCS / "examples"  # Sphinx reads nothing outside its folder.
ENTRY = re.compile(r"^- \[(.*)\]\(examples/(\w+)\.ipynb\): (.*)", re.MULTILINE)


def find_thumbnail(notebook):
    """The picture of the cell that is tagged "thumbnail", as the bytes of a PNG file."""
    [cell] = [cell for cell in notebook.cells if "thumbnail" in cell.metadata.get("tags", ())]
    [picture] = [
        out.data["image/png"] for out in cell.outputs if "image/png" in out.get("data", ())
    ]
    return b64decode(picture)


def copy_notebooks():
    shutil.rmtree(COPIES, ignore_errors=True)
    COPIES.mkdir()
    for file in (DOCS.parent / "examples").glob("*.ipynb"):
        text = file.read_text(encoding="utf-8").replace("](../docs/", "](../")
        (COPIES / file.name).write_text(text, encoding="utf-8")
        (COPIES / f"{file.stem}.png").write_bytes(find_thumbnail(nbformat.reads(text, 4)))


def write_card(entry):
    title, name, text = entry.groups()
    picture = f"![A plot from this notebook](examples/{name}.png)"
    return f"- [{picture} **{title}**](examples/{name}.ipynb) {text[0].upper()}{text[1:]}"


def adapt_page(_app, name, source):
    source[0] = source[0].replace("](../examples/", "](examples/")
    if name == "gallery":
        source[0] = ENTRY.sub(write_card, source[0])
    if name.startswith("examples/"):
        notebook = nbformat.reads(source[0], 4)
        link = f"{{download}}`Download this notebook <{Path(name).name}.ipynb>`"
        notebook.cells.append(nbformat.v4.new_markdown_cell(link))
        source[0] = nbformat.writes(notebook)


def setup(app):
    copy_notebooks()
    app.connect("source-read", adapt_page)
