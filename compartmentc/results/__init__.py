"""What the topics share for output: the base of results, tables, plot style and `read_data`."""
