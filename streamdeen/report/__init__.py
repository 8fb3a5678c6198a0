"""The self-contained HTML page that `--report` writes. This package is private.

- `series` gathers the numbers to show, during a run or from a batch fit.
- `charts` draws them as inline SVG. It alone imports matplotlib.
- `markup` builds escaped HTML, and holds the colours and the style sheet.
- `sections` puts words and tables around the charts, and `groups` does so for the groups.
- `pages` puts the sections together into the page of each command.
"""
