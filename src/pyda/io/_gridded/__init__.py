"""The analysis of gridded fields by a table of observations, in memory or in chunks."""
