"""Which instances and random streams each configuration of a study uses."""
