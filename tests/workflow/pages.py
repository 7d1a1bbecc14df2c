"""What a browser would make of a page."""

from html.parser import HTMLParser

LABELS = ["<script>alert(1)</script>", "=1+1", r"$\x{$ 5% a_b | *c*"]


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.addresses, self.text = [], [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data
