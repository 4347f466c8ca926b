"""Written tables keep text as text and numbers as numbers."""

import csv

import numpy as np
import pandas as pd

from pyda.io import read_observations
from pyda.io._tables._writing import write_table

FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)", "  =1", "\tx", "-2+3", '=HYPERLINK("a","b")', "'=1"]
HARMLESS = ["007", "-12.5", "NA", "a,b", 'a"b', "a\nb", "#12", "Zürich", "東京", "O'Hare", ""]


def written(tmp_path, frame):
    write_table(frame, tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def test_formulas_are_neutralised_and_nothing_else_is_touched(tmp_path):
    frame = pd.DataFrame({"=name": [*FORMULAS, "\rx", *HARMLESS], "value": -1.5})
    header, *rows = written(tmp_path, frame)
    assert header == ["'=name", "value"]
    assert rows == [[text, "-1.5"] for text in [*(f"'{f}" for f in [*FORMULAS, "\rx"]), *HARMLESS]]


def test_our_own_table_reads_back(tmp_path):
    stations = [*FORMULAS, *HARMLESS]
    times = np.datetime64("2018-11-20T12:00", "us") + np.arange(len(stations)) * 250_000
    frame = pd.DataFrame(
        {"station": stations, "lat": -1.5, "lon": 2.0, "value": 1e-9, "time": times}
    )
    frame.loc[1, ["value", "time"]] = np.nan, pd.NaT
    write_table(frame, tmp_path / "out.csv")
    pd.testing.assert_frame_equal(read_observations(tmp_path / "out.csv")[frame.columns], frame)


def test_numbers_agree_with_printf(tmp_path):
    rng = np.random.default_rng(0)
    any_size = rng.normal(size=20_000) * 10.0 ** rng.integers(-8, 18, 20_000)
    typed = [
        float(f"{x:.{n}g}") for x, n in zip(any_size, rng.integers(1, 15, 20_000), strict=True)
    ]
    powers = 10.0 ** np.arange(-6, 18)
    typed[:76] = [
        0,
        np.inf,
        -1.23456789012345e-300,
        1e300,
        *powers,
        *-powers,
        *powers * (1 - 2e-16),
    ]
    _, *rows = written(tmp_path, pd.DataFrame({"typed": typed, "any": any_size}))
    assert [row[0] for row in rows] == [f"{x:.15g}" for x in typed]
    np.testing.assert_allclose([float(row[1]) for row in rows], any_size, rtol=1e-14)


def test_other_types_and_gaps(tmp_path):
    frame = pd.DataFrame(
        {
            "count": [-100, 0],
            "large": [2**62 + 1, 1],
            "gap": pd.array([1, None], "Int64"),
            "fate": pd.Categorical(["on land", None]),
            "used": [True, False],
        }
    )
    rows = [["-100", str(2**62 + 1), "1", "on land", "True"], ["0", "1", "", "", "False"]]
    assert written(tmp_path, frame)[1:] == rows
    assert written(tmp_path, frame[:0]) == [list(frame)]


def test_a_long_table_of_distinct_stations_keeps_its_order(tmp_path):
    stations = [f"{k:06}" for k in range(70_000)]
    frame = pd.DataFrame({"station": stations, "line": range(70_000), "error": np.nan})
    assert written(tmp_path, frame)[1:] == [[text, str(int(text)), ""] for text in stations]
