"""Bayesian model averaging near a fitted model, the anchor: which terms are real, and how sure that is.

``docs/mathematics.md`` has the method. From the top down:

    search      the steps: find the anchor, sample the models near it, move it if need be
    factors     what correlated markers say of each other's random effects, in a wide model
    anchor      its fit, the scores of all terms there, and the shortlist of those that matter
    shortlist   the likelihood of the models among those terms
    sampler     Gibbs sampling of those models
    quadratic   the Bayes factors of many terms at once, on a quadratic model of the log-likelihood
    prior       of the number of terms, and of their effects
    findings    the list at a false discovery rate, and the sets of terms that the data cannot tell apart
"""
