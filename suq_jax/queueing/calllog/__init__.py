"""From a real call log to a model of the center. Times are in seconds, counted from midnight."""
