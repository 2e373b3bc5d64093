"""What the functions of a problem do along x and t: where they jump, and how fast they change."""
