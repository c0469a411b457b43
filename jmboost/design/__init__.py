"""From tables and formulas to checked arrays. Nothing else reads a table of the user."""
