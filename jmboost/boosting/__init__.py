"""The two boosters, on plain arrays."""
