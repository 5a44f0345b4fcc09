"""Results as users see them: objects, tables and plots."""
