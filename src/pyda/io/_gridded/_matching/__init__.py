"""Matching a table's rows to the fields: in variable, units, place and time."""
