"""Who is told: the outbox, each sink's progress and open incidents, and the rate limit."""
