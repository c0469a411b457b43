"""Resampling of subjects: tuning, stability selection and the bootstrap, on plain arrays."""
