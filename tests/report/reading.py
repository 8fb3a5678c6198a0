"""Parse a report, so that tests can check what a browser would show."""

from collections import Counter
from html.parser import HTMLParser


class Page(HTMLParser):
    """A parsed page: its text, its count of each tag, its table rows, its ids and its links."""

    def __init__(self, source):
        super().__init__()
        self.source, self.text, self.tags = source, "", Counter()
        self.rows, self.ids, self.references = [], [], []
        self._cell_start = 0
        self.feed(source)

    def row(self, first):
        """Return the cells of the first table row that starts with the cell `first`."""
        return next(row for row in self.rows if row[:1] == [first])

    def handle_starttag(self, tag, attrs):
        self.tags[tag] += 1
        self.ids += [value for key, value in attrs if key == "id"]
        self.references += [value for key, value in attrs if key.endswith(("href", "src"))]
        if tag == "tr":
            self.rows.append([])
        if tag == "td":
            self._cell_start = len(self.text)

    def handle_endtag(self, tag):
        if tag == "td":
            self.rows[-1].append(self.text[self._cell_start :].strip())

    def handle_data(self, data):
        self.text += data
