"""From checked rows and terms to the likelihood's arrays, and the labels of its parameters.

``build`` runs the steps, and returns the records of ``encoding``, which extend the ``specification``:

1. ``arguments`` checks what needs no data, and ``parsing`` turns the formulas into ``markers`` and terms.
2. Once the table is read, ``usable_markers`` learns the left sides, and ``learning`` the right sides.
   To fill gaps, ``sparse_columns`` leaves out empty terms, and ``imputation`` fits one of the ``normal_models``.
3. ``baselines`` places the knots, and ``time_quadrature`` chooses the rule over time from the terms' ``breakpoints``.
4. ``arrays`` evaluates the terms on the visits and on the nodes of each subject's ``timeline``. A subject whose
   event time was not seen has a timeline for each of its ``onsets``.

``limits`` refuses what is too large or not identified, ``term_checks`` questions the terms, ``probes`` notices a
term that has changed since, and ``catalogue`` names the parameters.
"""
