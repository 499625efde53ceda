"""What only ``mplnfa fit`` does: it runs a grid of candidates across the workers."""
