"""One file for each command. A command only parses, calls the Python interface and prints."""
