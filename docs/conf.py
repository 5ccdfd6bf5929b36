"""Sphinx's settings. The pages are plain Markdown, to which the site adds what only it needs."""

import json
import logging
import re
from importlib.metadata import version as installed_version
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]

project, release = "torchcsc", installed_version("torchcsc")
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/*.rst", "weights/*.md", "notebooks/*"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.intersphinx"]
html_theme, html_title, html_show_copyright = "furo", f"torchcsc {release}", False
html_static_path, html_css_files = ["site.css"], ["site.css"]
myst_heading_anchors, myst_fence_as_directive = 3, ["math"]
nb_execution_mode = "off"  # The notebooks hold their outputs, and the slow tests run them.
autodoc_typehints, autodoc_member_order = "description", "bysource"
autodoc_typehints_description_target = "documented"
napoleon_use_ivar = True
intersphinx_mapping = {
    "torch": ("https://docs.pytorch.org/docs/stable", None),
    "numpy": ("https://numpy.org/doc/stable", None),
}
intersphinx_timeout = 5


def setup(app: Any) -> None:
    app.connect("source-read", add_navigation)
    # Without a network the site is built all the same, and only lacks those links.
    logger = logging.getLogger("sphinx.sphinx.ext.intersphinx")
    logger.addFilter(lambda record: "failed to reach" not in str(record.msg))


def add_navigation(app: Any, page: str, source: list[str]) -> None:
    """Take the site's order from the README's tables, and give each folder's page its files."""
    if page == "README":
        for caption, rows in re.findall(r"^\| (.+) \| \|\n((?:\|.*\n)+)", source[0], re.MULTILINE):
            source[0] += toctree(re.findall(r"^\| \[.*?\]\((.*?)\)", rows, re.MULTILINE), caption)
    elif page == "docs/api":
        source[0] += toctree(["reference"])
    elif page == "weights/README":
        cards = sorted(x.stem for x in ROOT.glob("weights/*.md") if x.stem != "README")
        source[0] += toctree(cards)
    elif page == "notebooks/README":
        notebooks = sorted(ROOT.glob("notebooks/*.ipynb"))
        gallery = f'<div class="gallery">{"".join(map(thumbnail, notebooks))}</div>'
        source[0] = source[0].replace("\n\n", f"\n\n{gallery}\n\n", 1)
        source[0] += toctree([x.stem for x in notebooks])


def toctree(pages: list[str], caption: str | None = None) -> str:
    options = ":hidden:" + (f"\n:caption: {caption}" if caption else "")
    return "\n".join(["", "```{toctree}", options, "", *pages, "```", ""])


def thumbnail(notebook: Path) -> str:
    """Return a link to a notebook, which shows its last picture."""
    cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
    outputs = [output.get("data", {}) for cell in cells for output in cell.get("outputs", ())]
    kind, data = [item for x in outputs for item in x.items() if item[0].startswith("image/")][-1]
    image = f'<img alt="" src="data:{kind};base64,{"".join("".join(data).split())}">'
    return f'<a href="{notebook.stem}.html">{image}{notebook.stem}</a>'
