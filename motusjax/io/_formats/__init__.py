"""One module for each format. `table` finds the one that reads a file."""
