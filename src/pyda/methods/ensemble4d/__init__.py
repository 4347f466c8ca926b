"""The methods that minimise J over a window in the span of an ensemble's run."""
