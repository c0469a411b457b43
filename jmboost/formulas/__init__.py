"""From text to terms, and from terms to columns. Nothing else imports formulaic.

syntax, expression   read the operators of a formula, and the Python code between them
parser               tells columns from the caller's objects, and expands each() and ps() into terms
longitudinal         the markers on the left of a formula, and the offset on its right
association          value, slope, area and the other forms, and what multiplies them
transforms, factors  the functions that formulas can call, and the values of a term's parts
comparisons          tests of equality that can never hold
materializer         learns a term's knots, centres and contrasts, and replays them on any rows
term                 the record of a term, and its form in a model file
"""
