"""The search of a model's parameters: starting points, least-squares fits, and minimisation under a null."""
