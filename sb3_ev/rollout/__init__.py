"""Playing whole episodes and storing them."""
