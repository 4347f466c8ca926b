"""What the tests of experiments in files share."""

import numpy as np

TWIN = f"""
[model]
name = "lorenz96"
n = 12
[truth]
initial = {np.linspace(0, 8, 12).tolist()}
[prior]
std = 0.5
[observations]
interval = 0.05
count = 6
stride = 2
std = 0.5
"""


def written(folder, text):
    folder.mkdir(exist_ok=True)
    path = folder / "case.toml"
    path.write_text(text, encoding="utf-8")
    return path


def stored(run):
    with run.open() as dataset:
        return dataset.load()
