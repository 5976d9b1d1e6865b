"""From a fleet and market rules to bids, revenue and the chance of falling short."""
