"""What is subtracted from the returns, and how it is fitted."""
