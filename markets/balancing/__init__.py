"""Charging on downward balancing energy: a weekly heuristic and its accounts."""
