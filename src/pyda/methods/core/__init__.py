"""What every method is made of: its base class, its window, and the runs of its model."""
