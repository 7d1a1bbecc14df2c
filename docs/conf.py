"""Sphinx builds the manual from the repository's root, so that the pages' links also work in a checkout."""

import logging

from panelbayes import __version__

logging.disable(logging.INFO)  # PyTensor and ArviZ log as they are imported

project, author, release = "panelbayes", "The panelbayes authors", __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["*.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run the notebooks
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types
napoleon_use_ivar = True
napoleon_use_param = napoleon_use_rtype = False  # types are prose, such as "table"
default_role = "code"
html_theme = "furo"
html_title = f"panelbayes {release}"
html_show_copyright = html_copy_source = False
