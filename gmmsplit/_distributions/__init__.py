"""The distributions with which statistics are compared."""
