"""The shallow-water model, with its flows, covariance and observation operators."""

from pyda.models._shallow_water._model import ShallowWater as ShallowWater
