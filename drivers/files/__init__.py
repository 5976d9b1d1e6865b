"""Data files: frequency traces, prices, bids and tables of any kind."""
