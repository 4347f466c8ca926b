"""Experiments in which the truth is known."""

from pyda.experiments._twin import Twin, twin

__all__ = ["Twin", "twin"]
