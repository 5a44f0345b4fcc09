"""The choices for `cov=`, one to a file."""
