"""The shallow-water model, with its flows, covariance and observation operators."""
