"""From a declaration and its data to a `Prepared` model: one builder for each kind, and the steps that they share."""
