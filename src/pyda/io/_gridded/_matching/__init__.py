"""Matching a table's rows to the fields, and choosing those to use."""
