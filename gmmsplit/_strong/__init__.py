"""Strong parameters and indices: fitting them to their own moments, and removing them from the tests."""
