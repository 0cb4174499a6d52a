"""Users' containers, read column by column into typed and checked arrays."""
