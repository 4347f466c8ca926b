"""The assimilation methods, one family a file. Import them from `pyda`."""
