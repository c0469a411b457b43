"""The joint likelihood on plain arrays. Subjects are the last axis unless a docstring says otherwise."""
