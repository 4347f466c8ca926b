"""Arrays of an experiment in text files, as people save them."""

import pytest

from pyda.experiments._settings._arrays import _text


@pytest.mark.parametrize(
    "text",
    [
        "# members\n1.5 -2  # the first\n3 4\n",
        '"1.5","-2"\n"3","4"\n',
        "1.5,−2,\r\n3,4,\r\n,,\r\n",
        "1,5;-2;\n3;4;\n",
    ],
)
def test_ordinary_forms_give_the_same_numbers(tmp_path, text):
    (path := tmp_path / "prior.csv").write_text(text, encoding="utf-8")
    assert _text(path).tolist() == [[1.5, -2], [3, 4]]


@pytest.mark.parametrize("row", ["#N/A,2", "#DIV/0!,2", "#NAME?,2", "1,#REF!"])
def test_a_spreadsheets_error_is_no_comment(tmp_path, row):
    (path := tmp_path / "prior.csv").write_text(f"{row}\n3,4\n5,6\n")
    with pytest.raises(ValueError, match="could not convert string '#"):
        _text(path)
