import csv
import sys

import pytest
from matplotlib import image

from pyda.cli import main
from pyda.experiments._papers import EXPERIMENTS

# What each quick form must show, given its table as {first column: last row with it}.
CLAIMS = {
    "mandel-6.1": lambda t: float(t["6"]["default, median"]) < 0.09,
    "mandel-6.2": lambda t: float(t["default, 100 members"]["RMSE, σ_q = 0.001"]) < 0.1,
    "mandel-6.3": lambda t: t["γ = 0"]["status"] != "converged" == t["γ = 200"]["status"],
    "leng": lambda t: all(float(row["covariance − ETKF's"]) < 1e-8 for row in t.values()),
    "liu-single": lambda t: (
        float(t["En4DVar, localized"]["RMS far away"]) < float(t["En4DVar"]["RMS far away"]) / 5
    ),
    "liu-cycling": lambda t: float(t["En4DVar"]["h (m)"]) < float(t["no assimilation"]["h (m)"]),
    "nino": lambda t: float(t["TR4DEnKF"]["u"]) < float(t["POD4DEnKF"]["u"]),
    "nino-speedy": lambda t: float(t["TR4DEnKF"]["misfit"]) < float(t["POD4DEnKF"]["misfit"]),
    "scores": lambda t: all(float(row["pyda"]) < 2 * float(row["published"]) for row in t.values()),
}
LONG = {"nino", "nino-speedy", "liu-cycling", "scores"}


@pytest.mark.usefixtures("spin_ups")
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in LONG)) for n in EXPERIMENTS]
)
def test_each_quick_form_writes_a_table_that_shows_its_claim_and_a_figure(name, tmp_path):
    assert main(["reproduce", name, "--quick", "--output", str(tmp_path)]) == 0
    with (tmp_path / "table.csv").open(encoding="utf-8") as file:
        assert CLAIMS[name]({next(iter(row.values())): row for row in csv.DictReader(file)})
    assert image.imread(tmp_path / "figure.png").std() > 0.05


def test_without_jcm_the_message_says_how_to_install_it(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "jcm", None)
    assert main(["reproduce", "nino-speedy", "--output", str(tmp_path)]) == 1
    assert "pip install --group examples" in capsys.readouterr().err


def test_an_earlier_result_is_kept_unless_overwriting_is_asked_for(tmp_path, capsys):
    (tmp_path / "table.csv").write_text("mine")
    command = ["reproduce", "leng", "--quick", "--output", str(tmp_path)]
    assert main(command) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert (tmp_path / "table.csv").read_text() == "mine"
    assert main([*command, "--overwrite"]) == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "figure.png",
        "report.md",
        "table.csv",
    ]
