"""Bids and results of the reserve market: the ledger, the endpoint's folders, and the service's part."""
