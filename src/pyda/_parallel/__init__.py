"""Running a model's members on an executor."""
