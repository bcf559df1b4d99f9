"""Sphinx's settings for `make docs`. The site fetches nothing, and works from a folder without a server."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

project = html_title = "marc_jax"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "home_page", "mathml", "reference"]

# Markdown as GitHub reads it.
myst_enable_extensions = ["dollarmath", "html_image"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
# Dashes only, which the reference puts after each parameter.
smartquotes_action = "D"

# Docstrings put code in single backticks.
default_role = "literal"
autodoc_preserve_defaults = True
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_use_ivar = True
python_use_unqualified_type_names = True
maximum_signature_line_length = 100
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["site.css"]
# Excerpts are fetched, which a browser refuses in a folder.
html_show_search_summary = False
html_copy_source = html_show_copyright = False
