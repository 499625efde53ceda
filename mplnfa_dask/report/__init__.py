"""The HTML report, and the summary that notebooks show."""
