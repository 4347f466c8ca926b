"""A model that is an external program."""

from pyda.models._command._model import Command as Command
