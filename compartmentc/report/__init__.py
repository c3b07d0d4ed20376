"""Results for people: plots and summaries."""
