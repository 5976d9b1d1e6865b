"""Judges delivery: `judge.judge` takes a `delivery.Delivery`, and `report.write_report` writes the files."""
