"""Finding the groups in a sample of rows. Start reading at `search`."""
