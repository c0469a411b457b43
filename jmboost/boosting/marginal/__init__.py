"""The default booster, which raises the variational bound on the marginal likelihood, on standardised data.

A learner is one term of one predictor, or one association. A part is the hazard with the markers that reach it,
or some markers outside it. ``docs/booster.md`` has the algorithm.

From the top down:

    booster                 which part of the model moves, which marker joins the hazard, and when to stop
    climber                 one part's passes over the data
    stride, quadratic       the iterations between two passes, and the local model on which they are taken
    survey, ranking         the statistics by which the learners compete
    deviance                those of the sparse terms, for which a quadratic model is wrong
    columns, associations   the sums over the data from which the statistics are made
    bias                    what takes the bound's maximum to that of the likelihood
    allocation              the predictor of a candidate
    submodel, problem       one part's bound and derivatives; the data and the state of a run
"""
