"""The joint likelihood, on plain arrays.

    marker k:  E y_ijk = g_k^-1(x_l' beta_lk + m_ik(t_ij))      m_ik(t) = x_ls(t)' beta_k + z_k(t)' b_ik
    cause c:   log h_ic(t) = x_s(t)' beta_c + sum_a alpha_ca w_a(t) F_a m_ik(a)(t)
    effects:   b_i = L u_i with standard normal u_i, so that D = L L'

On the nodes j of a quadrature over time, each cause adds sum_j d_j log h(t_j) - w_j h(t_j) to the log density, as
Poisson counts d_j with exposures w_j do. An event is a node with d = 1 and w = 0.

An association column a has a marker k(a), a form F_a (value, slope, area and so on) and a modifier w_a.

Sizes in the docstrings: n subjects, N visits, K markers, C causes, F forms, A association columns, J time nodes
per subject, q random effects of one marker and Q of all, R dimensions of the integral, G quadrature points.
Subjects are the last axis of an array, followed only by quadrature points.
"""
