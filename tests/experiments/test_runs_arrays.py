"""Arrays of an experiment in text files, as people save them."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pyda.experiments._settings._arrays import array
from pyda.experiments._settings._inputs import Inputs
from pyda.experiments._settings._table import Table

NAN, INF = np.nan, np.inf


@pytest.fixture
def read(tmp_path):
    def read(text, saved_as="utf-8", **options):
        (tmp_path / "prior.csv").write_text(text, encoding=saved_as)
        table = Table("prior", {"mean": {"file": "prior.csv", **options}})
        return array(table, "mean", Inputs(tmp_path))

    return read


@pytest.mark.parametrize("saved_as", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "# members\n1.5 -2  # the first\n3 4\n",
        '"1.5","-2"\n"3","4"\n',
        "1.5,−2,\r\n3,4,\r\n,,\r\n",
        "1,5;-2;\n3;4;\n",
        "1,500;-2\n3;4",
        "1,5\t-2\n3\t\t4\n",
        "1,5 -2\n3 4\n",
        "1.500,\t-2\n3,\t4\n",
        "0.15D+01|-2\n3|4\n",
        "sep=;\nThe prior of 2024\n\nx1;x2\n1,5;-2\n3;4\n",
    ],
)
def test_ordinary_forms_give_the_same_numbers(read, text, saved_as):
    assert read(text, saved_as).tolist() == [[1.5, -2], [3, 4]]


@pytest.mark.parametrize("separator", [" ", "\t", ",", ", ", ";"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 50), (50, 1), (20, 30)])
def test_every_bit_is_kept(read, shape, separator):
    rng = np.random.default_rng(0)
    values = rng.standard_normal(shape) * 10.0 ** rng.integers(-20, 20, shape)
    text = "\n".join(separator.join(map(repr, row)) for row in values.tolist())
    assert_array_equal(read(text), np.atleast_1d(values.squeeze()), strict=True)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("-inf 0 Inf nan", {}, [-INF, 0, INF, NAN]),
        ("1,NA\n2,#N/A\n", {}, [[1, NAN], [2, NAN]]),
        ("1\n-999\n", {"missing": -999}, [1, NAN]),
        ("1,5;\n2,5;\n", {}, [1.5, 2.5]),
        ("1\xa0234,5\t2", {}, [1234.5, 2]),
        ("1.234,5;2.000\n", {}, [1234.5, 2000]),
        ("1,234\t987", {"decimal": "."}, [1234, 987]),
    ],
)
def test_gaps_and_grouped_digits(read, text, options, expected):
    assert_array_equal(read(text, **options), expected)


@pytest.mark.parametrize(
    ("text", "advice", "expected"),
    [("1,234\t987", "decimal = '.'", [1.234, 987]), ("1 -999", "missing = -999", [1, -999])],
)
def test_a_doubtful_reading_is_pointed_out(read, text, advice, expected):
    with pytest.warns(UserWarning, match=advice):
        assert read(text).tolist() == expected


@pytest.mark.parametrize("row", ["#N/A,2", "#DIV/0!,2", "#NAME?,2", "1,#REF!"])
def test_a_spreadsheets_error_is_no_comment(read, row):
    with pytest.raises(ValueError, match=r"line 1: cell \d is '#"):
        read(f"{row}\n3,4\n5,6\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n", "holds no numbers"),
        ("1 2\n\n3\n", "line 3: the rows must be equal"),
        ("about 1.5,2\n3,4\n", "line 1: 'about 1.5' is not a number"),
        (",0,1\n0,1.5,2\n1,3,4\n", "line 1: cell 1 is ''"),
        ("member,x,y\n1,1.5,2\n2,3,4\n", "line 2: the first column only counts the rows"),
        ("1,5;1.234\n", "is ambiguous.*decimal = ','"),
    ],
)
def test_a_faulty_file_is_explained(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
