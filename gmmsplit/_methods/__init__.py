"""The choices for `method=`: tests of all the parameters, one to a file."""
