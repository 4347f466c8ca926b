"""The papers' experiments, by name. Each takes `quick` and returns a `Report`."""

from collections.abc import Callable

from pyda.experiments._papers import leng, liu, mandel, nino, scores
from pyda.experiments._papers.report import Report

EXPERIMENTS: dict[str, Callable[[bool], Report]] = {
    "mandel-6.1": mandel.lorenz63,
    "mandel-6.2": mandel.lorenz96,
    "mandel-6.3": mandel.damping,
    "leng": leng.equivalences,
    "liu-single": liu.single_observation,
    "liu-cycling": liu.cycling,
    "nino": nino.tables,
    "nino-speedy": nino.on_speedy,
    "scores": scores.published,
}
