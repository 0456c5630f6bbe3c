"""Event time: the watermark, and what it learns about a feed's timestamps. The ideas are Flink's and Beam's."""
