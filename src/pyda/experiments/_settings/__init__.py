"""From an experiment's TOML file to the problem and the method of each run."""
