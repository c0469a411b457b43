"""From a user's frames to checked rows.

``cleaning.read_table`` runs the steps, and returns the records of ``table``:

1. ``source`` joins the one or two frames by their ids, and reads single ``columns`` as floats.
2. ``raw_table`` gathers what the model needs: the weights and clusters of the ``sampling``, the
   ``risk_intervals``, the ``markers``, the ``covariates``, and the ``outcome`` with its ``event_expressions``,
   ``state_columns`` and ``time_pairs``. Whatever the layout, ``histories`` follows each subject's events through the
   graph of states.
   ``collapsing`` reduces a column to one value per subject or interval, and ``constancy`` refuses one that has several.
3. ``missing_values`` drops what is incomplete, and reports it.
4. ``cleaning`` builds the table in the order of ``ordering``, and codes its factors. New subjects' values are
   set against the ``ranges`` of the fit.

``advice`` recognises data that are not what they seem, and words the remedy.
"""
