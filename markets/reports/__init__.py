"""The HTML report, and the sections that several commands share."""
