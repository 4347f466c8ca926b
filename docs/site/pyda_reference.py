"""A Sphinx extension that writes the reference: a page for each public name and each command."""

import argparse
import contextlib
import inspect
import itertools
import os
import re
import textwrap
from pathlib import Path
from unittest import mock

import pyda_api
from docutils import nodes
from pyda_manual import write_page
from sphinx import addnodes
from sphinx.transforms import SphinxTransform

import pyda.cli
from pyda.methods.core._method import Method

BUILT_IN = "object, str, int, tuple, BaseException, Exception, Enum"  # their members are left out
METHOD_PAGES = ["filters", "3dvar", "4dvar", "calibration"]


def parser():
    """Return the parser of the `pyda` command, which `main` builds and does not return."""
    stop = mock.patch.object(
        argparse.ArgumentParser, "parse_known_args", autospec=True, side_effect=StopIteration
    )
    with stop as parse, contextlib.suppress(StopIteration):
        pyda.cli.main([])
    return parse.call_args.args[0]


def write_commands(app):
    """Write a page with each command's help, and their list."""
    (commands,) = (action.choices for action in parser()._actions if action.dest == "command")
    for name, command in commands.items():
        with mock.patch.dict(os.environ, COLUMNS="100", NO_COLOR="1"):
            body = f".. code-block:: text\n\n{textwrap.indent(command.format_help(), '   ')}"
        write_page(app.srcdir, f"commands/{name}", f"pyda {name}", body)
    rows = {f"commands/{name}": command.description for name, command in commands.items()}
    write_page(app.srcdir, "commands", "Commands", f"{table(rows)}\n\n{toctree(rows)}")


def table(rows):
    """Return a table of links to pages, each with its summary."""
    cells = (f"   * - :doc:`{page}`\n     - {summary}" for page, summary in rows.items())
    return "\n".join([".. list-table::\n   :widths: 30 70\n", *cells])


def toctree(pages):
    """Return the directive that puts these pages in the navigation."""
    return "\n   ".join([".. toctree::", ":hidden:\n", *pages])


def summary(item):
    """Return the first paragraph of a docstring, on one line."""
    return " ".join(inspect.getdoc(item).partition("\n\n")[0].split())


def page_of(item):
    """Return the name of an object's page. `twin` and `Twin` must differ by more than case."""
    name = pyda_api.home(item)
    clashes = sum(other.lower() == name.lower() for other in pyda_api.public()) > 1
    return f"{name}-function" if clashes and not inspect.isclass(item) else name


def heading(item):
    """Return the heading under which a module's page lists an object."""
    if not inspect.isclass(item):
        return "Functions"
    if issubclass(item, Method):
        return "Methods of assimilation"
    return "Errors and warnings" if issubclass(item, Exception) else "Classes"


def equations(root, name):
    """Return a sentence that links to the page of the manual with a section on this method."""
    for page in METHOD_PAGES:
        text = Path(root, "docs", f"{page}.md").read_text(encoding="utf-8")
        if re.search(rf"^#+ .*\b{name}\b", text, re.MULTILINE):
            return f"The method and its equations are explained in :doc:`/docs/{page}`.\n\n"
    return ""


def write_object(app, item):
    """Write the page of one class or function."""
    module, _, name = pyda_api.home(item).rpartition(".")
    body = f".. currentmodule:: {module}\n\n"
    if inspect.isclass(item):
        if issubclass(item, Method):
            body += equations(app.srcdir, name)
        body += f".. autoclass:: {name}\n   :members:\n   :inherited-members: {BUILT_IN}\n"
        if "__call__" in dir(item):
            body += "   :special-members: __call__\n"
        if listed := pyda_api.entries(item, "Attributes"):
            body += f"   :exclude-members: {', '.join(listed)}\n"
    else:
        body += f".. autofunction:: {name}"
    write_page(app.srcdir, f"api/{page_of(item)}", name, body)


def write_api(app):
    """Write a page for each public module, with the pages of its names beneath it."""
    order = ["Functions", "Classes", "Methods of assimilation", "Errors and warnings"]
    for prefix, module in pyda_api.modules().items():
        names = sorted(module.__all__, key=str.lower)
        items = [item for name in names if not inspect.ismodule(item := getattr(module, name))]
        own = [item for item in items if pyda_api.home(item).rpartition(".")[0] == prefix]
        for item in own:
            write_object(app, item)
        parts = [f".. automodule:: {prefix}", toctree(map(page_of, own))]
        for title in order:
            if rows := {page_of(item): summary(item) for item in items if heading(item) == title}:
                parts += [f"{title}\n{'-' * len(title)}", table(rows)]
        write_page(app.srcdir, f"api/{prefix}", prefix, "\n\n".join(parts))
    rows = {f"api/{name}": summary(module) for name, module in pyda_api.modules().items()}
    write_page(app.srcdir, "api", "Python API", f"{table(rows)}\n\n{toctree(rows)}")


def complete_parameters(app, what, name, item, options, lines):
    """Replace a docstring's "As for" entries by what they point to, and add inherited settings."""
    pattern, text = pyda_api.section("Parameters"), "\n".join(lines) + "\n"
    if not callable(item) or not pattern.search(text):
        return
    body = "Parameters\n----------\n"
    described = pyda_api.parameters(item)
    for entry, names in itertools.groupby(described, key=described.get):
        kind, description, _ = entry or pyda_api.Entry("", "")
        body += f"{', '.join(names)} : {kind}".rstrip(" :")
        body += f"\n{textwrap.indent(description, '    ')}\n"
    body += "".join(f"\n\n{remark}\n" for remark in pyda_api.remarks(item))
    lines[:] = pattern.sub(lambda _: body + "\n", text).split("\n")


def write_attributes(app, what, name, item, options, lines):
    """Mark up attributes. Sphinx would take a type such as "ndarray, shape (n,)" for Python."""
    if what in {"attribute", "property", "data"} and lines:
        lines[0] = f": {lines[0]}"  # or napoleon takes what precedes a colon for the type
    elif inspect.isclass(item):
        body = ""
        for key, (kind, text, _) in pyda_api.entries(item, "Attributes").items():
            paragraphs = f"*{kind}*\n\n{text}" if kind else text
            body += f".. attribute:: {key}\n\n{textwrap.indent(paragraphs, '   ')}\n\n"
        pattern, text = pyda_api.section("Attributes"), "\n".join(lines) + "\n"
        # Two empty lines end the section before.
        lines[:] = pattern.sub(lambda _: f"\n.. rubric:: Attributes\n\n{body}", text).split("\n")


def public_signature(app, what, name, item, options, signature, returns):
    """Leave private arguments, and the annotations, out of a class's signature."""
    if not inspect.isclass(item) or not signature:
        return None
    bare = [p.replace(annotation=p.empty) for p in pyda_api.arguments(item).values()]
    return str(inspect.Signature(bare)) if bare else "", None


class LinkNames(SphinxTransform):
    """Link each public name that the manual or a docstring writes as code to its page."""

    default_priority = 500

    def apply(self):
        """Add the links to one page."""
        pages = {name: pyda_api.home(item) for name, item in pyda_api.public().items()}
        pages |= {name: name for name in pyda_api.modules() if name != "pyda"}
        # A function's bare name, such as `errors` or `run`, too often means something else.
        for name, page in list(pages.items()):
            if (short := name.rpartition(".")[2])[0].isupper():
                pages.setdefault(short, page)

        for link in self.document.findall(addnodes.pending_xref):
            if link.get("refdomain") == "py":
                link["reftarget"] = pages.get(link["reftarget"], link["reftarget"])
        for code in list(self.document.findall(nodes.literal)):
            page = pages.get(code.astext().partition("(")[0])
            if page and isinstance(code.parent, nodes.paragraph):
                link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=page)
                code.replace_self(link)
                link += code


def setup(app):
    """Connect the hooks."""
    app.connect("builder-inited", write_api)
    app.connect("builder-inited", write_commands)
    app.connect("autodoc-process-docstring", complete_parameters, priority=100)  # before napoleon
    app.connect("autodoc-process-docstring", write_attributes, priority=101)
    app.connect("autodoc-process-signature", public_signature)
    app.add_transform(LinkNames)
