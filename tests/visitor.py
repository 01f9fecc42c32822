"""The console, without a browser."""

import html
import re
from urllib.parse import urljoin

import httpx

from tests.harness import PATIENCE_SECONDS


class Visitor:
    def __init__(self, url, key=None, **options):
        self.http = httpx.Client(
            base_url=f"{url}/console", trust_env=False, timeout=PATIENCE_SECONDS, **options
        )
        self.csrf = self._csrf("/sign-in")
        self.signing_in = key and self.post("/sign-in", key=key)
        if key and self.signing_in.status_code == 303:
            self.csrf = self._csrf("/")

    def get(self, path):
        return self.http.get(path)

    def post(self, path, **fields):
        return self.http.post(path, data={"csrf": self.csrf, **fields})

    def crawl(self):
        """Every page that links lead to, by address."""
        queue, pages = [str(self.http.base_url)], {}
        while queue:
            if (url := queue.pop()) not in pages:
                response = self.http.get(url, follow_redirects=True)
                assert response.status_code == 200, url
                pages[url] = response.text
                links = re.findall(r'href="([^"#]+)', response.text)
                queue += [urljoin(url, html.unescape(link)) for link in links]
        return pages

    def _csrf(self, path):
        page = self.http.get(path, follow_redirects=True).text
        return re.search(r'name="csrf" value="(\w+)"', page)[1]
