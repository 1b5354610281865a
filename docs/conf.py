"""Builds the manual as a site. Its source is the checkout, so the pages' links work as they are."""

import re
from importlib.metadata import version as installed_version

from docutils import nodes
from latex2mathml.converter import convert

project = "torchgradent"
release = installed_version(project)
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "tutorials/*.py"]
source_suffix = {".md": "markdown", ".py": "markdown"}
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
html_math_renderer = "mathml"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"  # The docstrings put names in single backticks.
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True

CONTENTS = {
    "Start": "docs/choosing docs/campaigns docs/programs docs/solvers docs/tables",
    "Ask a question": "docs/questions docs/calibration docs/emulator",
    "Untidy solvers": "docs/noise docs/curves docs/fidelity docs/clusters docs/troubleshooting",
    "Other tools": "docs/exports docs/botorch",
    "Tutorials": "tutorials/*",
    "Reference": "docs/interface docs/reference docs/formats",
    "How it works": "docs/method docs/benchmarks docs/paper docs/architecture docs/contributing",
}


def contents() -> str:
    return "".join(
        f"\n```{{toctree}}\n:hidden:\n:glob:\n:caption: {title}\n"
        + "\n".join([*pages.split(), "```\n"])
        for title, pages in CONTENTS.items()
    )


def as_page(script: str) -> str:
    """Converts a tutorial's cells to Markdown, with each picture under the cell that saves it."""
    parts = []
    for kind, cell in re.findall(r"(?ms)^# %%( \[markdown\])?\n(.*?)(?=^# %%|\Z)", script):
        if kind:
            parts.append(re.sub(r"(?m)^# ?", "", cell))
        else:
            pictures = re.findall(r'savefig\("(.+?)"', cell)
            parts += [f"```python\n{cell.strip()}\n```"]
            parts += [f"![The picture {name}](../docs/{name})" for name in pictures]
    return "\n\n".join(parts)


def prepare(_, name: str, source: list[str]) -> None:
    if name == root_doc:
        source[0] += contents()
    elif name.startswith("tutorials/"):
        source[0] = as_page(source[0])


def add_index(app, error: Exception | None) -> None:
    """Makes the README the page that a server gives first."""
    if error is None:
        (app.outdir / "index.html").write_bytes((app.outdir / f"{root_doc}.html").read_bytes())


def typeset(writer, node: nodes.Element) -> None:
    """Writes a formula as MathML, which browsers show with no script and no network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def setup(app) -> None:
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
    app.connect("source-read", prepare)
    app.connect("build-finished", add_index)
