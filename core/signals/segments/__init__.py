"""What the signals that divide a stream into segments share: the review of a change, and periodic estimates."""
