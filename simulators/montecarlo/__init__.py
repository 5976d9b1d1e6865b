"""The fast simulation of many fleets at once, for bids and studies."""
