"""What the signals that divide a stream into segments share: periodic estimates, and the measure of noise."""
