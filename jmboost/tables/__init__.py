"""From a user's frames to checked rows.

``cleaning.read_table`` runs the steps, and returns the records of ``table``:

1. ``source`` joins the one or two ``frames`` by their ``ids``, and reads single ``columns`` as floats.
2. ``reading`` gets what the model ``needs``: the weights and clusters of the ``sampling``, the ``spells`` at risk, the
   ``markers``, the ``covariates``, and the ``outcome`` with its ``event_expressions``. ``collapsing`` reduces a column
   to one value per subject or per spell, and ``constancy`` refuses one that has several.
3. ``dropping`` decides what is incomplete, and ``losses`` reports it.
4. ``assembly`` builds the table in the order of ``ordering``, and ``recoding`` codes its factors.
"""
