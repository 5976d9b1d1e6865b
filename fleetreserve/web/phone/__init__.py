"""The page that a driver reaches through their link, and its few routes."""
