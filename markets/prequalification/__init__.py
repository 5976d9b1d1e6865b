"""Prequalification: `programmes.programme_for` gives a product's test sequences and judges their logs."""
