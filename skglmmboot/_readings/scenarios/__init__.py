"""The rows that a reading averages over, and what setting a raw column does to them."""
