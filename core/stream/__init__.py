"""A stream's events and their time: the buffers, the watermark, the budget, expiry, and the small streams."""
