"""What the operations of a user's function tell that its values cannot."""
