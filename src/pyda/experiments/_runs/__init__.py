"""Experiments described in a TOML file, and their stored runs. See docs/experiments.md."""
