"""The discretisations of x."""
