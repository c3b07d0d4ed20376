"""Work out the sections of a report, and write it."""
