"""Check a request, march it, and collect the output."""
