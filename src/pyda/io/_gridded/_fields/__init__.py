"""Reading gridded fields: their members, coordinates and values."""
