"""The cases, one topic a module."""
