"""From floating point to integers: `fixed_point`, and the table of words that `word_formats` gives.

`convert` takes the stages in order. `opening`, `sections` and `formulas` redraw the graph in simple blocks.
`ranges` finds how large each wire gets, and `functions` then turns what has no integer form into polynomials.
`design` lists the words that are to be chosen, `noise` finds what each costs, and `search` chooses them.
"""
