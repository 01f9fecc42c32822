"""Servers on loopback that take alerts, and keep them."""

from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

from aiosmtpd.controller import Controller
from aiosmtpd.handlers import Message


@contextmanager
def webhook(port=0, refusals=0):
    """Yields its URL, and the bodies that were posted. It refuses the first few."""
    posts = []

    class Webhook(BaseHTTPRequestHandler):
        def do_POST(self):
            posts.append(self.rfile.read(int(self.headers["Content-Length"])).decode())
            self.send_response(500 if len(posts) <= refusals else 204)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", port), Webhook) as web:
        Thread(target=web.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{web.server_port}/", posts
        finally:
            web.shutdown()


@contextmanager
def mailbox(port):
    mails = []

    class Mailbox(Message):
        def handle_message(self, message):
            mails.append(message)

    smtp = Controller(Mailbox(), "127.0.0.1", port, ready_timeout=30)
    smtp.start()
    try:
        yield mails
    finally:
        smtp.stop()
