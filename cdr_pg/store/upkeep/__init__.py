"""Building indexes, measuring recall and finding faults."""
