"""What the methods that minimise J share: the cost, the outer loop and control vectors."""
