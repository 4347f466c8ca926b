"""The runs that the first release stored in tests/stored, by running this file there."""

import os
import sys
from pathlib import Path

import pyda

METHODS = {
    "finished": pyda.EnKS4DVar(window=1),
    "journal": pyda.ETKF(),  # stopped within its first window
}
EXPERIMENT = """\
model = { function = "mine:step" }
prior = { mean = [1, 2], std = 1 }
observations = { file = "seen.csv", columns = { y = 0 }, std = 1 }
method = { name = "EnKS4DVar", members = 4, window = 1 }
"""
MODULE = """\
import os


def step(states, t0, t1):
    if t1 > float(os.environ.get("STOP_AT", "inf")):
        raise KeyboardInterrupt
    return 0.5 * states + 1
"""


class Decay:
    def __init__(self, rate=0.5, stop_at=None):
        self.rate, self.stop_at = rate, stop_at

    def __call__(self, states, t0, t1):
        if t1 == self.stop_at:
            raise KeyboardInterrupt
        return self.rate * states


def problem(model):
    def first(states):
        return states[:, :1]

    # Format 1 knows a function by its name. Python 3.11 gave this one, which 3.12 would not.
    first.__qualname__ = "problem.<locals>.<listcomp>.<lambda>"
    seen = [pyda.Observation(t, [1.0], 0.5, first) for t in (1, 2, 3)]
    return pyda.Problem(model, [[1.0, 2.0], [3.0, 1.0], [0.0, -1.0], [2.0, 5.0]], seen)


def experiment(folder):
    (folder / "mine.py").write_bytes(MODULE.encode())
    (folder / "seen.csv").write_bytes(b"time,y\n0,1.5\n1,2.5\n2,1\n3,2\n")
    (folder / "case.toml").write_text(EXPERIMENT)
    return folder / "case.toml"


if __name__ == "__main__":
    import contextlib
    import shutil
    import tempfile

    module = sys.modules["pyda._checkpoint"]
    module._SAVE_EVERY = module._WORTH_KEEPING = -1
    for name, method in METHODS.items():
        with contextlib.suppress(KeyboardInterrupt):
            model = Decay(stop_at=3 if name == "journal" else None)
            pyda.assimilate(problem(model), method, 0, checkpoint=f"checkpoint-1-{name}")
    os.environ["STOP_AT"] = "2"
    with tempfile.TemporaryDirectory() as place:
        with contextlib.suppress(KeyboardInterrupt):
            pyda.experiments.run(experiment(Path(place)))
        shutil.copytree(Path(place, "case-runs/enks4dvar_seed=0"), "run-1-half")
        del os.environ["STOP_AT"]
        shutil.copytree(pyda.experiments.run(Path(place, "case.toml"))[0].folder, "run-1-finished")
