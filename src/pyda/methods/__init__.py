"""The assimilation methods: their shared parts, then a folder for each family."""
