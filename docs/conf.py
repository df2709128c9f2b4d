"""Sphinx's settings. `make docs` builds the site."""

import sys
from importlib import metadata
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project = "sionna_rm"
release = metadata.version("sionna-rm")
html_title = f"sionna_rm {release}"
html_show_copyright = False
html_copy_source = False

extensions = ["myst_nb", "sphinx_external_toc", "sphinx_copybutton"]
extensions += ["sphinx.ext.autodoc", "sphinx.ext.napoleon"]
extensions += ["gallery", "mathml", "reference", "tables"]  # Ours, in _site.
exclude_patterns = ["_site"]

# Only syntax that GitHub renders too.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # `make notebooks` stores their results.
nb_merge_streams = True
nb_render_image_options = {"alt": "The plot that the code above draws"}
smartquotes_action = "D"  # Dashes alone: the quotes in docstrings are Python's.

default_role = "code"
autoclass_content = "both"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings give types and shapes in words.
autodoc_preserve_defaults = True
maximum_signature_line_length = 80
napoleon_attr_annotations = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_math_renderer = "mathml"
html_theme = "furo"
html_static_path = ["_site/static"]
html_css_files = ["site.css"]
