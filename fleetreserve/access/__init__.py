"""Who may do what: named tokens with their roles, and the contact file that keeps the stop within reach."""
