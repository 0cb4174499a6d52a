"""What the data say of each level: its posterior, and how new rows change that."""
