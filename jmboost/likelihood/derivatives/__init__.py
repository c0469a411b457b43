"""Scores and information: of the variational bound, and of the exact likelihood.

parameter_columns         how the linear predictors move with the coefficients and associations; both kinds need it
bound                     the bound of several batches, which sums the next two
coefficients, variances   its derivatives in the coefficients and associations, and in L and the dispersions
observed                  the derivatives of the exact likelihood, which it puts together from the next two
complete, remainder       those at known random effects, and the part of their covariance that has a closed form
"""
