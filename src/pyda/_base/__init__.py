"""What every layer uses: types, checks on arguments, statuses, files and memory."""
