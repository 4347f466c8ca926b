"""Tables of observations: from text, NetCDF or a DataFrame to one tidy table, and out as CSV."""
