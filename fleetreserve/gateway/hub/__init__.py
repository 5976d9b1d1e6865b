"""The controller's side: each gateway's connectors as rows of its own fleet."""
