"""The user's data: its columns, their precision, and the times, entities and clusters of its rows."""
