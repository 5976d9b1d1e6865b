"""The link to the reserve's buyer: what it reads of the service, and what it may write."""
