"""Fingrid's hourly FCR market: its rules, and the XML documents that go to it and come from it."""
