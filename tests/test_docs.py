"""Every Python block in the README and the docs runs. The blocks of a page share a namespace."""

import re
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^ *```python\b[^\n]*\n(.*?)^ *```", re.MULTILINE | re.DOTALL)


def blocks(page):
    """Yield each block's code, padded so that a traceback gives the page's line numbers."""
    text = page.read_text(encoding="utf-8")
    for match in BLOCK.finditer(text):
        yield "\n" * text.count("\n", 0, match.start(1)) + textwrap.dedent(match[1])


# The README is always listed: it must have an example, which also shows that BLOCK finds them.
PAGES = [ROOT / "README.md", *(p for p in sorted(ROOT.glob("docs/**/*.md")) if any(blocks(p)))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = list(blocks(page))
    assert examples, f"{page.name} has no Python example"
    namespace = {"__name__": "__main__"}
    for code in examples:
        exec(compile(code, page, "exec"), namespace)
