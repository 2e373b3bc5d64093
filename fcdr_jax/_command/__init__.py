"""The `fcdr` command: arguments, tables, progress and plots."""
