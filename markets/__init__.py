"""Before and after delivery: bids, schedules, validation and reports. Every name here is private."""
