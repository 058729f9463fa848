"""The site's settings, for `make docs`. Its source is the whole project, notebooks included."""

from importlib.metadata import version as version_of

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

project, author, release = "nlmacro", "The nlmacro developers", version_of("nlmacro")
root_doc = "docs/index"
include_patterns = ["docs/**.md", "notebooks/*.ipynb", "CHANGELOG.md", "CONTRIBUTING.md"]
exclude_patterns = [".*", "build", "out"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # they are stored with their outputs

default_role = "code"  # docstrings quote code as Markdown does
add_module_names = smartquotes = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_rtype = False
copybutton_exclude = ".gp, .go"

html_theme, html_title = "furo", "nlmacro"
html_extra_path = ["site/index.html"]
html_static_path, html_css_files = ["site/static"], ["manual.css"]
html_copy_source = html_show_copyright = False
html_math_renderer = "mathml"


def setup(app: Sphinx) -> None:
    """Equations become MathML, so that the site needs no network."""

    def visit(writer: HTML5Translator, node: nodes.Element) -> None:
        writer.body.append(tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block)))
        raise nodes.SkipNode

    app.add_html_math_renderer("mathml", (visit, None), (visit, None))
