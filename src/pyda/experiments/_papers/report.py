"""The table, remarks and figure that an experiment gives."""

import csv
import io
from dataclasses import dataclass
from typing import Any

from pyda._base import _extras

Row = dict[str, str | float | None]


def panels(rows: int, columns: int, width: float = 5.0, height: float = 3.4) -> tuple[Any, Any]:
    """Return a figure that needs no display, and its flat list of axes."""
    size = columns * width, rows * height
    figure = _extras.require("matplotlib.figure", "plot").Figure(size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


@dataclass(frozen=True)
class Report:
    """Rows with the same keys, where None is a value that the paper does not give."""

    title: str
    rows: list[Row]
    remarks: str
    figure: Any

    def markdown(self) -> str:
        """Return the title, the table in aligned columns, and the remarks."""
        cells = [list(self.rows[0]), *([_text(v) for v in row.values()] for row in self.rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        lines = [f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells]
        return "\n".join([f"# {self.title}", "", *lines, "", self.remarks, ""])

    def files(self) -> dict[str, bytes]:
        """Return the content of each file to be written."""
        table, picture = io.StringIO(), io.BytesIO()
        writer = csv.DictWriter(table, list(self.rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(self.rows)
        self.figure.savefig(picture, format="png", dpi=110)
        return {
            "report.md": self.markdown().encode(),
            "table.csv": table.getvalue().encode(),
            "figure.png": picture.getvalue(),
        }


def _text(value: str | float | None) -> str:
    return f"{value:.3g}" if isinstance(value, float) else "" if value is None else str(value)
