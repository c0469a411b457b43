"""The default booster, which raises the variational bound on the marginal likelihood, on standardised data.

A learner is one term of one predictor, or one association. A submodel is the hazard with the markers that reach it,
or some markers outside it. ``docs/booster.md`` has the algorithm.

From the top down:

    booster                 which submodel moves, which marker joins the hazard, and when to stop
    submodel_booster        one submodel's passes over the data
    inner_iterations        the iterations between two passes
    quadratic               the quadratic model on which they are taken
    scores, ranking         the score statistics by which the learners compete
    deviance                what replaces those of sparse terms, for which a quadratic model is wrong
    bias                    what takes the bound's maximum to that of the likelihood
    allocation              the predictor of a candidate
    submodel, problem       one submodel's objective and line search; the data and the state of a run
"""
