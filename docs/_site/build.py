"""Build the site into build/site, from the README, docs/ and the docstrings.

The README is the home page, and its tables of pages are the navigation. So a new page takes one row
there. Each public package gets a reference page from its `__all__`, so a new name takes nothing.
"""

import importlib
import pkgutil
import re
import shutil
import sys
from pathlib import Path

from sphinx.cmd.build import main

import torchpd

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
SOURCE, SITE = ROOT / "build" / "site-source", ROOT / "build" / "site"
PACKAGES = ["torchpd"] + [
    f"torchpd.{module.name}"
    for module in pkgutil.iter_modules(torchpd.__path__)
    if not module.name.startswith("_")
]
OPTIONAL = {"torchpd.layers": ["CvxpySolver"]}  # these need an extra, so they are in no `__all__`
LINK_TO_SCRIPT = re.compile(r"\]\((?:\.\./)?((?:examples|benchmarks)/\w+)\.py\)")


def toctree(caption, entries):
    return "\n".join(["\n```{toctree}", ":hidden:", f":caption: {caption}", "", *entries, "```\n"])


def home_page():
    """The README, with a section of the navigation for each table under its "Manual"."""
    text = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    manual = text.split("\n## Manual\n")[1].split("\n## ")[0]
    for table in re.findall(r"(?:^\|.*\n?)+", manual, re.MULTILINE):
        rows = re.findall(r"^\| \[(.+?)\]\((.+?)\.md\)", table, re.MULTILINE)
        text += toctree(table.split("|")[1], [f"{title} <{page}>" for title, page in rows])
    return text + toctree("Packages", [f"reference/{name}" for name in PACKAGES])


def reference_page(name):
    package = importlib.import_module(name)
    parts = [f"{name}\n{'=' * len(name)}", f".. automodule:: {name}"]
    for member in sorted([*package.__all__, *OPTIONAL.get(name, [])], key=str.lower):
        value = getattr(package, member)
        if isinstance(value, type):
            parts.append(f".. autoclass:: {member}\n   :members:\n   :special-members: __call__")
        elif callable(value):
            parts.append(f".. autofunction:: {member}")
    return "\n\n".join(parts)


def script_page(script):
    code = (ROOT / f"{script}.py").read_text("utf-8")
    return f"---\norphan: true\n---\n# {script}.py\n\n````python\n{code}````\n"


def pages():
    manual = {path.name: path.read_text("utf-8") for path in ROOT.glob("docs/*.md")}
    for name, text in (manual | {"index.md": home_page()}).items():
        yield name, LINK_TO_SCRIPT.sub(r"](\1.md)", text)
        for script in LINK_TO_SCRIPT.findall(text):
            yield f"{script}.md", script_page(script)
    for name in PACKAGES:
        yield f"reference/{name}.rst", reference_page(name)


if __name__ == "__main__":
    for folder in (SOURCE, SITE):
        shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(ROOT / "docs" / "images", SOURCE / "images")
    for name, text in pages():
        (SOURCE / name).parent.mkdir(exist_ok=True)
        (SOURCE / name).write_text(text, "utf-8")
    sys.exit(main(["--fail-on-warning", "--quiet", "-c", str(HERE), str(SOURCE), str(SITE)]))
