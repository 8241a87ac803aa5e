"""Playing whole episodes or fixed stretches, and storing them."""
