"""What is sold and what the grid asks for: products, bids, market periods and frequency."""
