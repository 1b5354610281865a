"""Finding a run's outputs in what its program wrote.

A number is given only if everything after it is accounted for. A later line that names the output,
or looks like a row of its table, is understood, or makes the output missing, or is refused.
"""
