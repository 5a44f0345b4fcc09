"""The public models, which put the other stages together."""
