"""What measurements say of each charger and vehicle, frozen into a snapshot."""
