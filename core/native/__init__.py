"""Arrays, text and the name table for compiled kernels, and the cache of those kernels."""
