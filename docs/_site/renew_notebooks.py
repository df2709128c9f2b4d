"""Run the notebooks that are named, at full size, and store them with their results."""

import os
import re
import sys
import tempfile
from base64 import b64decode, b64encode
from io import BytesIO
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

from sionna_rm.formats.atomic import replacing

LARGEST = 500_000  # bytes


def shrink(picture):
    """A PNG file in Base64, again with 256 colours, which is enough for a plot."""
    image = Image.open(BytesIO(b64decode(picture))).convert("RGB")
    smaller = BytesIO()
    image.quantize(method=Image.Quantize.MAXCOVERAGE).save(smaller, "png", optimize=True)
    return b64encode(smaller.getvalue()).decode()


def tidy(outputs):
    """Of the error stream, keep our own warnings: the rest is about the machine that ran it."""
    for output in outputs:
        if output.get("name") == "stderr":
            output.text = "".join(re.findall(r"AccuracyWarning: .*\n", output.text))
        if "image/png" in output.get("data", ()):
            output.data["image/png"] = shrink(output.data["image/png"])
        if output.get("text") != "":
            yield output


def renew(file):
    notebook = nbformat.read(file, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        NotebookClient(notebook, timeout=None, record_timing=False, resources=resources).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = list(tidy(cell.outputs))
    notebook.metadata.pop("widgets", None)
    content = (nbformat.writes(notebook) + "\n").encode()
    if len(content) >= LARGEST:
        sys.exit(f"{file} would have {len(content):,} bytes, and must stay under {LARGEST:,}")
    with replacing(file) as scratch:
        scratch.write_bytes(content)
    print(f"{file}: {len(content) // 1000} kB", flush=True)


if __name__ == "__main__":
    os.environ.pop("SIONNA_RM_SMALL", None)
    for name in sys.argv[1:]:
        renew(Path(name))
