"""Scores and information of any number of candidate terms, in a time that is linear in their number.

The booster ranks its learners by them, the model checks test with them, and ``select()`` builds on them.

    sums            the weights that all candidates share, and their sums over the batches
    coefficients    the columns of the markers' and the hazards' coefficients
    associations    the columns of the associations, also of markers that are not in the hazard
"""
