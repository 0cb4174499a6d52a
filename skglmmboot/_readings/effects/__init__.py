"""How does the outcome change with a column? Effects, means and bands."""
