"""One self-contained HTML page about a run. Private.

`recorder` and `fitted` gather the figures, `charts` draws them, `sections` and `accuracy` put
words around the charts, and `pages` puts those together. Only what draws imports matplotlib.
"""
