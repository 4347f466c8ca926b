"""Write the float32 twins of Fortran modules: ``make_single.py FOLDER SOURCE...``.

In these sources `wp` is the kind of the ensemble and of its predictions, and all else is double.
A twin has `_single` after its name and after those of the twins that it uses, except on a line
that is marked ``! stays double``.
"""

import re
import sys
from pathlib import Path


def main(folder: Path, sources: list[Path]) -> None:
    """Write NAME_single.f90 to `folder` for each source."""
    texts = {source.stem: source.read_text(encoding="utf-8") for source in sources}
    modules = re.findall(r"^module (\w+)", "\n".join(texts.values()), re.MULTILINE)
    mention = re.compile(rf"\b(module|use) ({'|'.join(modules)})\b(?!.*! stays double)")
    for name, text in texts.items():
        twin = mention.sub(r"\1 \2_single", text)
        twin = re.sub(r"(\b|_)wp\b", r"\1sp", twin).replace("=> dgemm", "=> sgemm")
        (folder / f"{name}_single.f90").write_text(twin, encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]), [Path(name) for name in sys.argv[2:]])
