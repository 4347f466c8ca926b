"""The analysed fields and their statistics, as Datasets and as files."""
