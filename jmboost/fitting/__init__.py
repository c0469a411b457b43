"""From a design and the options of a call to a fit: checks, then the boosters or maximum likelihood."""
