"""What stands in for parts of RL Zoo."""
