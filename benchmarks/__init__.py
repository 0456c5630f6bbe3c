"""Speed, calibration, fault injection and reproduction of the papers."""
