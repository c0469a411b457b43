"""Risks and marker values to come: for a subject given its past, and averaged over a population.

    targets       what is predicted, as a function of linear predictors in the future
    paths         the same for subjects who can pass events; its recursion is in ``occupancy``
    given_past    its mean over one subject's posterior
    limits        its quantiles over that posterior, and over draws of the parameters
    population    its mean over N(0, D)
    even_points   the points of the last two

Further sizes in the docstrings: T times asked for, k linear predictors of the future, M quantities made of them.
"""
