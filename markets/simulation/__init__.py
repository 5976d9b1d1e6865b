"""Simulated days under the live controller: their inputs, accounts and report."""
