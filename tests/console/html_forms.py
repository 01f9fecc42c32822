"""A page's forms, with the fields that a browser would send."""

from dataclasses import dataclass, field
from html.parser import HTMLParser


@dataclass
class HtmlForm:
    action: str
    fields: dict = field(default_factory=dict)
    placeholders: dict = field(default_factory=dict)
    invalid: set = field(default_factory=set)

    def send(self, visitor, file=None, **typed):
        files = {"file": ("upload", file)} if file else None
        url = visitor.http.base_url.join(self.action)
        return visitor.http.post(url, data=self.fields | typed, files=files)

    def path_of(self, *names):
        """The path of a row in a protocol's form, as `path_of("arms", "control")`."""
        path = names[0]
        for name in names[1:]:
            rows = [key[:-2] for key, value in self.fields.items() if value == name]
            named = [row for row in rows if row.rpartition(".")[0] == path]
            path = named[0] if named else f"{path}.{name}"
        return path


class _Reader(HTMLParser):
    def __init__(self):
        super().__init__()
        self.forms, self.form, self.name, self.takes_text = [], None, None, False

    def handle_starttag(self, tag, attributes):
        given = dict(attributes)
        if tag == "form" and given.get("method") == "post":
            self.form = HtmlForm(given["action"])
            self.forms.append(self.form)
        elif self.form and tag in ("input", "select", "textarea"):
            self.name, self.takes_text = given["name"], tag == "textarea"
            if "aria-invalid" in given:
                self.form.invalid.add(self.name)
            self.form.placeholders[self.name] = given.get("placeholder")
            if tag != "select" and (
                given.get("type") not in ("checkbox", "file") or "checked" in given
            ):
                self.form.fields[self.name] = given.get("value", "")
        elif self.form and tag == "option":
            is_first = self.name not in self.form.fields
            if is_first or "selected" in given:
                self.form.fields[self.name] = given.get("value", "")
                self.takes_text = "value" not in given

    def handle_data(self, text):
        if self.takes_text:
            self.form.fields[self.name] += text

    def handle_endtag(self, tag):
        self.takes_text = False
        if tag == "form":
            self.form = None


def forms_in(html):
    reader = _Reader()
    reader.feed(html)
    return [form for form in reader.forms if not form.action.endswith("/sign-out")]


def form_in(response, ending=""):
    """The page's first form whose action ends so."""
    return next(form for form in forms_in(response.text) if form.action.endswith(ending))
