"""Speed and memory, measured side by side on whatever device JAX finds."""
