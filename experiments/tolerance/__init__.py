"""The tolerance study: problems with independent answers, solved to a requested accuracy."""
