"""Tables: reading them, taking columns from them, and checking their order in time."""
