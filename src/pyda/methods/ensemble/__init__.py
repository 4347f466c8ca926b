"""What the ensemble methods share: draws, inflation, and the analysis of one time."""
