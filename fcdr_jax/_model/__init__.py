"""The equation as data."""
