"""From floating point to integers: `fixed_point`, and the table of words that `word_formats` gives.

`convert` takes the stages in order. `opening`, `sections` and `formulas` redraw the graph in simple blocks.
`scaling` gives each wire a full scale from `ranges` and `integrators`, and has `functions` turn what has no
integer form into polynomials. The result is a `design`, which has `words` and builds a net for any lengths.
`choice` then picks those: `noise` finds what each word costs, and `search` shortens them. `goals`,
`compensation` and `error_feedback` make more of short words.
"""
