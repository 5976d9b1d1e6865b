"""What the fleet has earned, and each vehicle's part of it."""
