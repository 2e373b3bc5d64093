"""The `Space` of a state that is an array, whose operator the user brings."""
