"""Sphinx settings. The pages' examples run at build time; the notebooks keep their output."""

import shutil
from pathlib import Path

import ivjack

HERE = Path(__file__).parent
shutil.copytree(HERE.parent / "notebooks", HERE / "notebooks", dirs_exist_ok=True)

project = "ivjack"
release = ivjack.__version__
copyright = "2026, the ivjack developers"

extensions = ["sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc", "myst_nb"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
default_role = "py:obj"
templates_path = ["_templates"]

autodoc_typehints = "none"
# Classes and functions such as HFUL and hful must not share a file where case is ignored.
autosummary_filename_map = {
    f"ivjack.{name}": f"ivjack.{name}-function" for name in ivjack.__all__ if name.islower()
}
numpydoc_show_class_members = False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_excludepatterns = ["notebooks/*"]
nb_execution_raise_on_error = True
nb_execution_timeout = 300

html_theme = "pydata_sphinx_theme"
html_title = "ivjack"
html_theme_options = {"secondary_sidebar_items": []}
html_show_sourcelink = False
