"""MkDocs hooks, which make the site from what a reader of the checkout already sees.

The README is the home page, and its list of pages is the navigation. Each public package gets a
reference page from its `__all__`. Formulas become MathML, which browsers draw without a script.
"""

import html
import importlib
import pkgutil
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File, InclusionLevel

import torchpd

ROOT = Path(__file__).parents[2]
PACKAGES = ["torchpd"] + [
    f"torchpd.{module.name}"
    for module in pkgutil.iter_modules(torchpd.__path__)
    if not module.name.startswith("_")
]
# These need an extra, so they are in no `__all__`.
OPTIONAL = {"torchpd.layers": ["torchpd.layers.programs._cvxpy.CvxpySolver"]}
LINK_TO_SCRIPT = re.compile(r"\]\((?:\.\./)?((?:examples|benchmarks)/\w+)\.py\)")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_config(config):
    """Each table under the README's "Manual" is a section, and each of its rows a page."""
    manual = (ROOT / "README.md").read_text().split("\n## Manual\n")[1].split("\n## ")[0]
    config.nav = [{"Home": "index.md"}]
    for table in re.findall(r"(?:^\|.*\n?)+", manual, re.MULTILINE):
        rows = re.findall(r"^\| \[(.+?)\]\(docs/(.+?)\)", table, re.MULTILINE)
        config.nav.append({table.split("|")[1].strip(): [{title: page} for title, page in rows]})
    config.nav.append({"Packages": [{name: f"reference/{name}.md"} for name in PACKAGES]})


def on_files(files, config):
    pages = {"index.md": (ROOT / "README.md").read_text().replace("](docs/", "](")}
    pages |= {f"reference/{name}.md": reference_page(name) for name in PACKAGES}
    texts = [pages["index.md"], *(file.content_string for file in files.documentation_pages())]
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    for script in sorted(set(LINK_TO_SCRIPT.findall("".join(texts)))):
        content = f"# {script}.py\n\n````python\n{(ROOT / f'{script}.py').read_text()}````\n"
        file = File.generated(config, f"{script}.md", content=content)
        file.inclusion = InclusionLevel.NOT_IN_NAV
        files.append(file)


def reference_page(name):
    package = importlib.import_module(name)
    names = sorted(package.__all__, key=str.lower)
    paths = [f"{name}.{member}" for member in names if f"{name}.{member}" not in PACKAGES]
    entries = [f"::: {path}" for path in paths + OPTIONAL.get(name, [])]
    return "\n\n".join([f"# {name}", package.__doc__, *entries])


def on_page_markdown(markdown, **_):
    """A link to a script leads to the page that lists it."""
    return LINK_TO_SCRIPT.sub(r"](\1.md)", markdown)


def on_page_content(content, **_):
    def as_mathml(match):
        tag, latex = match[1], html.unescape(match[2])
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return FORMULA.sub(as_mathml, content)
