"""Several sources as one matrix, and the columns that sources keep beside their counts."""
