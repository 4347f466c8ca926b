"""A Sphinx extension that makes a site of Markdown pages which were written for a git host.

The README's table of pages becomes the navigation. A link to a source file or a folder, which a git
host would show, leads to a page that shows it here.
"""

import os
import re
import shutil
from pathlib import Path

from docutils import nodes
from pygments.lexers import TextLexer

GENERATED = Path("docs/reference")
LANGUAGES = {
    ".build": "meson",
    ".c": "c",
    ".f90": "fortran",
    ".h": "c",
    ".nml": "fortran",
    ".py": "python",
    ".toml": "toml",
    ".txt": "text",
}
CODE_OR_LINK = re.compile(
    r"^ *```.*?^ *```|`[^`\n]*`|\]\((?P<target>[^)\s]+)\)", re.MULTILINE | re.DOTALL
)
SPACE_IN_QUANTITY = re.compile(r"(?<=\d) (?=(?:\d{3}|[mµ]?s|[ck]?m|[kMG]B|hPa|K)\b)")


def write_page(root, name, title, body, head=""):
    """Write a generated page in reStructuredText."""
    path = Path(root, GENERATED, f"{name}.rst")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"{head}{title}\n{'=' * len(title)}\n\n{body}\n", encoding="utf-8")


def linked_source(page, link):
    """Return the source file or the folder that a link on `page` names, if it names one."""
    if not link or link.startswith("#"):
        return None
    path = (page.parent / link).resolve()
    return path if path.is_dir() or (path.is_file() and path.suffix in LANGUAGES) else None


def write_source(root, path):
    """Write the page that shows a file, or that lists a folder's files."""
    name = path.relative_to(root).as_posix()
    if path.is_dir():
        files = [file for file in sorted(path.iterdir()) if file.suffix in LANGUAGES]
        for file in files:
            write_source(root, file)
        body = "\n".join(f"- :doc:`{file.name} <{path.name}/{file.name}>`" for file in files)
    else:
        body = f".. literalinclude:: /{name}\n   :language: {LANGUAGES[path.suffix]}"
    write_page(root, f"source/{name}", name, body, head=":orphan:\n:no-search:\n\n")


def write_sources(app):
    """Clear the generated pages, and write one for each source that the manual links to."""
    root = Path(app.srcdir)
    shutil.rmtree(root / GENERATED, ignore_errors=True)
    for page in [root / "README.md", root / "examples/README.md", *root.glob("docs/**/*.md")]:
        for match in CODE_OR_LINK.finditer(page.read_text(encoding="utf-8")):
            if path := linked_source(page, match["target"]):
                write_source(root, path)


def navigation(readme):
    """Return a toctree for each part of the README's table of pages. A bold row starts a part."""
    parts = {"Using pyda": []}
    table = readme.partition("\n## Documentation\n")[2]
    for caption, title, page in re.findall(
        r"^\| (?:\*\*(.+?)\*\*|\[(.+?)\]\((.+?)\))", table, re.MULTILINE
    ):
        if caption:
            parts[caption] = []
        else:
            parts[next(reversed(parts))].append(f"{title} <{page}>")
    parts["Reference"] = [f"{GENERATED}/api", f"{GENERATED}/commands"]
    return "".join(
        "\n".join(["\n```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```\n"])
        for caption, pages in parts.items()
    )


def adapt_page(app, docname, source):
    """Point a page's links to sources at their pages, and give the README its navigation."""
    root, page = Path(app.srcdir), Path(app.env.doc2path(docname))
    if page.suffix != ".md":
        return

    def relink(match):
        if path := linked_source(page, match["target"]):
            shown = root / GENERATED / "source" / f"{path.relative_to(root)}.rst"
            return f"]({os.path.relpath(shown, page.parent)})"
        return match[0]

    source[0] = CODE_OR_LINK.sub(relink, source[0])
    if docname == app.config.root_doc:
        source[0] += navigation(source[0])


def join_quantities(app, doctree):
    """Keep a line from breaking within "40 000", or between a number and its unit."""
    for paragraph in doctree.findall(nodes.paragraph):
        for text in [child for child in paragraph.children if isinstance(child, nodes.Text)]:
            paragraph.replace(text, nodes.Text(SPACE_IN_QUANTITY.sub("\N{NO-BREAK SPACE}", text)))


def write_index(app, error):
    """Give the front page the name that a web server looks for."""
    if not error and app.builder.format == "html":
        shutil.copy(Path(app.outdir, f"{app.config.root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    """Connect the hooks."""
    app.add_lexer("csv", TextLexer)
    app.connect("builder-inited", write_sources, priority=100)
    app.connect("source-read", adapt_page)
    app.connect("doctree-read", join_quantities)
    app.connect("build-finished", write_index)
