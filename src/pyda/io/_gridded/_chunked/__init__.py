"""The analysis of fields that are too large for memory."""
