"""What only ``mplnfa cluster`` does: it runs the search of `groups` across the workers."""
