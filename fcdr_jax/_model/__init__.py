"""The equation as data, and its form as arrays that a compiled march can take."""
