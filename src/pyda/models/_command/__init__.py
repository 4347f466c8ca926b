"""A model that is an external program."""
