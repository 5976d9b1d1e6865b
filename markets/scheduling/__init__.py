"""Day-ahead energy and reserve plans, and what deviations from them cost (docs/scheduling.md)."""
