"""Reading and writing counts and sample tables."""
