"""The paper's algorithm, transcribed as plainly as possible: dense matrices, one regression per base-learner.

It shares no code with the package.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import exprel

NODES, WEIGHTS = np.polynomial.legendre.leggauss(40)


def cumulative_hazard(rate, eta, alpha, level, slope, end):
    return rate * np.exp(eta + alpha * level) * end * exprel(alpha * slope * end)


def survival_loglike(rate, eta, alpha, level, slope, end, event):
    log_hazard = np.log(rate) + eta + alpha * (level + slope * end)
    return np.sum(event * log_hazard - cumulative_hazard(rate, eta, alpha, level, slope, end))


def survival_gradient(rate, eta, alpha, level, slope, end, event):
    return event - cumulative_hazard(rate, eta, alpha, level, slope, end)


def shared_gradient(residual, sigma2, rate, eta, alpha, level, slope, end, event):
    """Stacked: the visit rows, then the subject rows."""
    return np.append(residual / sigma2, alpha * survival_gradient(rate, eta, alpha, level, slope, end, event))


def best_term(terms, u):
    """Regress u on each term with an intercept. A term of k columns is shrunk by s, with k (2s - s^2) = 1."""
    best = (np.sum((u - u.mean()) ** 2) + 1e-300, None, u.mean(), None)
    for j, x in enumerate(terms):
        beta = np.linalg.lstsq(x - x.mean(axis=0), u - u.mean(), rcond=None)[0]
        beta *= 1 - np.sqrt(1 - 1 / x.shape[1])
        intercept = u.mean() - x.mean(axis=0) @ beta
        squares = np.sum((u - intercept - x @ beta) ** 2)
        if j == 0 or squares < best[0]:
            best = (squares, j, intercept, beta)
    return best


def ridge_with_four_degrees(z):
    def excess(log_penalty):
        hat = np.linalg.solve(z.T @ z + np.exp(log_penalty) * np.eye(z.shape[1]), z.T @ z)
        return np.trace(2 * hat - hat @ hat) - 4

    return np.linalg.solve(z.T @ z + np.exp(brentq(excess, -5, 25, xtol=1e-13)) * np.eye(z.shape[1]), z.T)


def best_alpha(rate, eta, level, slope, end, event):
    m = level[:, None] + slope[:, None] * end[:, None] * (NODES + 1) / 2
    reach = np.abs(m).max()

    def score(alpha):
        expected = rate * np.exp(eta) * end * ((m * np.exp(alpha * m)) @ WEIGHTS) / 2
        return np.sum(event * (level + slope * end) - expected)

    return brentq(score, -60 / reach, 60 / reach, xtol=1e-14 / reach, rtol=1e-15)


def boost(y, t, subject, end, event, x_l, x_s, x_ls, mstop, step, intercepts=None):
    """Each x is a list of terms (rows, k). Returns per iteration the parameters in the order of `params`, and
    sigma2; and the random effects at the end."""
    n = len(end)
    indicator = (subject[:, None] == np.arange(n)).astype(float)
    z = [indicator, indicator * t[:, None]]
    smoothers = [ridge_with_four_degrees(part) for part in z]
    gamma = [np.zeros(n) if intercepts is None else intercepts.copy(), np.zeros(n)]
    beta_l, beta_s, beta_ls = ([np.zeros(x.shape[1]) for x in terms] for terms in (x_l, x_s, x_ls))
    b0, beta_t, alpha, rate = np.mean(y - gamma[0][subject]), 0.0, 0.0, event.sum() / end.sum()
    stacked = [np.vstack([x[subject], x]) for x in x_ls]

    def total(terms, betas, rows):
        return sum((x @ beta for x, beta in zip(terms, betas, strict=True) if beta.any()), np.zeros(rows))

    def hazard():
        return (rate, total(x_s, beta_s, n), alpha, total(x_ls, beta_ls, n) + gamma[0], beta_t + gamma[1], end, event)

    def residual():
        level, slope = hazard()[3:5]
        return y - b0 - total(x_l, beta_l, len(y)) - level[subject] - slope[subject] * t

    def joint_loglike(intercept, change):
        _, eta, _, level, *rest = hazard()
        marker = -np.sum((residual() - intercept - change[subject]) ** 2) / (2 * sigma2)
        return marker + survival_loglike(rate * np.exp(alpha * intercept), eta, alpha, level + change, *rest)

    def variance():
        used = 1 + sum(np.count_nonzero(beta) for beta in [*beta_l, *beta_ls, [beta_t]])
        return np.sum(residual() ** 2) / (len(y) - used)

    def row():
        return np.concatenate([[b0], *beta_l, *beta_ls, [beta_t], *beta_s, [alpha, np.log(rate), sigma2]])

    sigma2 = variance()
    rows = [row()]
    for m in range(1, max(mstop) + 1):
        if m <= mstop[0]:
            u, nu = residual() / sigma2, min(step[0], sigma2)
            squares, j, intercept, beta = best_term([*x_l, t[:, None]], u)
            random = [smoother @ u for smoother in smoothers]
            if np.sum((u - z[0] @ random[0] - z[1] @ random[1]) ** 2) < squares:
                gamma = [old + nu * new for old, new in zip(gamma, random, strict=True)]
            elif j == len(x_l):
                b0, beta_t = b0 + nu * intercept, beta_t + nu * beta[0]
            else:
                b0, beta_l[j] = b0 + nu * intercept, beta_l[j] + nu * beta
        if m <= mstop[1]:
            _, j, intercept, beta = best_term(x_s, survival_gradient(*hazard()))
            _, eta, *rest = hazard()
            nu, change = step[1], 0.0 if j is None else x_s[j] @ beta
            while (
                survival_loglike(rate * np.exp(nu * intercept), eta + nu * change, *rest)
                < survival_loglike(*hazard()) - 1e-10
            ):
                nu /= 2
            rate *= np.exp(nu * intercept)
            if j is not None:
                beta_s[j] = beta_s[j] + nu * beta
        if m <= mstop[2]:
            _, j, intercept, beta = best_term(stacked, shared_gradient(residual(), sigma2, *hazard()))
            nu = min(step[2], sigma2)
            if abs(nu * alpha * intercept) > 3:  # lambda0 would run away
                while joint_loglike(nu * intercept, nu * x_ls[j] @ beta) < joint_loglike(0, np.zeros(n)):
                    nu /= 2
            b0, rate, beta_ls[j] = (b0 + nu * intercept, rate * np.exp(nu * alpha * intercept), beta_ls[j] + nu * beta)
        sigma2 = variance()
        _, eta, _, level, slope, *_ = hazard()
        if m <= mstop[2] and (level.any() or slope.any()):
            alpha = best_alpha(rate, eta, level, slope, end, event)
        rows.append(row())
    return np.array(rows), np.column_stack(gamma)


def simulated_arguments(table):
    """The data arguments of `boost` for a table made by `jmboost.simulate`."""
    first = table.groupby("id").first()
    terms = [
        [rows[[name]].to_numpy() for name in table if name.startswith(prefix)]
        for rows, prefix in ((table, "long_"), (first, "surv_"), (first, "shared_"))
    ]
    columns = table["y"], table["time"], table["id"] - 1, first["event_time"], first["event"]
    return *(column.to_numpy() for column in columns), *terms
