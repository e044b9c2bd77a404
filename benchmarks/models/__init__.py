"""One module per model. Each has `cases()`, its comparisons with the source's estimators, and
`published()`, every probability that the source prints, by name.
"""
