"""Orders and errors."""
