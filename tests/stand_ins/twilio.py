"""Twilio's Messages API and its callbacks, after its specification, twilio/twilio-oai.

    with Twilio() as twilio:
        service = start_service(**twilio.settings)
        twilio.connect(study)  # a live one: a rehearsal sends no SMS
        twilio.then(refuse(429, 20429), HANG)
        ...
        twilio.report(twilio.messages[0], "delivered")  # in any order, and as often as you like
        twilio.reply("+12025550101", "1")

It is also the proxy that the public URL names: it signs that address, and calls `service_url`.
"""

import hmac
import os
import re
from base64 import b64encode
from email.utils import formatdate
from typing import NamedTuple
from unittest.mock import patch
from urllib.parse import parse_qsl, urldefrag, urlsplit
from uuid import uuid4

import httpx

from tests.harness import PATIENCE_SECONDS, expect
from tests.stand_ins.server import StandIn

ACCOUNT_SID = "AC" + "0123456789abcdef" * 2
AUTH_TOKEN = "a token that only tests use"
SENDER = "+12025550100"
PUBLIC_URL = "https://trials.example.org"  # only ever signed, and never called
API_VERSION = "2010-04-01"

# Of the fields that creating a message takes, those that we have a use for.
FIELDS = {"To", "From", "Body", "StatusCallback", "ValidityPeriod"}
STATUSES = {
    "accepted", "scheduled", "queued", "sending", "sent", "delivered", "read",
    "partially_delivered", "undelivered", "failed", "canceled", "receiving", "received",
}  # fmt: skip
STOP_WORDS = {"STOP", "STOPALL", "UNSUBSCRIBE", "CANCEL", "END", "QUIT", "REVOKE", "OPTOUT"}
START_WORDS = {"START", "UNSTOP", "YES"}


class Sms(NamedTuple):
    sid: str
    to: str
    sender: str
    body: str
    validity_period: int
    status_callback: str

    @property
    def our_id(self):
        return urlsplit(self.status_callback).path.rpartition("/")[2]


def signature_of(url, fields, token=AUTH_TOKEN):
    """By Twilio's description, and not by the package that checks it."""
    signed = url + "".join(name + value for name, value in sorted(fields.items()))
    return b64encode(hmac.digest(token.encode(), signed.encode(), "sha1")).decode()


def breaches_of(fields):
    """How a request to create a message departs from the specification."""
    validity = fields.get("ValidityPeriod", "36000")
    callback = urlsplit(fields.get("StatusCallback", PUBLIC_URL))
    rules = {
        "only known fields": set(fields) <= FIELDS,
        "To is E.164": re.fullmatch(r"\+[1-9]\d{1,14}", fields.get("To", "")),
        "From is E.164 or a short code": re.fullmatch(r"\+?\d{5,15}", fields.get("From", "")),
        "there is a Body": fields.get("Body"),
        "ValidityPeriod is 1 to 36000": validity.isdecimal() and 1 <= int(validity) <= 36_000,
        "StatusCallback is a URL": callback.scheme in ("http", "https") and callback.hostname,
        "StatusCallback is encoded": re.fullmatch("[!-~]+", callback.geturl()),
        "its host has no underscore": "_" not in callback.netloc,
    }
    return [rule for rule, holds in rules.items() if not holds]


class Twilio(StandIn):
    def __init__(self):
        super().__init__()
        self.requests = []  # every attempt's fields
        self.messages = []  # those that a phone would get
        self.blocked = set()  # the numbers that have replied STOP
        self.service_url = None
        self.replies_url = None

    def __enter__(self):
        super().__enter__()
        # Should a request ever be meant for the real host, from this process or a child, it comes
        # here as to a proxy, goes no further, and fails the test.
        proxies = {"https_proxy": self.url, "no_proxy": "127.0.0.1,localhost"}
        upper = {name.upper(): value for name, value in proxies.items()}
        self._no_way_out = patch.dict(os.environ, proxies | upper)
        self._no_way_out.start()
        self._http = httpx.Client(trust_env=False, timeout=PATIENCE_SECONDS)
        return self

    def __exit__(self, *error):
        self._http.close()
        self._no_way_out.stop()
        super().__exit__(*error)

    @property
    def settings(self):
        """The only source of an account in the tests, so it always comes with this address."""
        return {
            "twilio_api_url": self.url,
            "twilio_account_sid": ACCOUNT_SID,
            "twilio_auth_token": AUTH_TOKEN,
            "public_url": PUBLIC_URL,
        }

    @property
    def environment(self):
        return {f"REBANDIT_{name.upper()}": value for name, value in self.settings.items()}

    def connect(self, study, sender=SENDER):
        """Become the study's channel, and be told where replies go."""
        saved = expect(study.post("/channel", {"kind": "twilio", "from": sender}), 200)
        self.service_url = study.service.url
        self.replies_url = saved["replies_url"]

    def report(self, sms, status, error_code=None):
        """Post a status callback, and return the service's answer."""
        assert status in STATUSES
        fields = {"MessageSid": sms.sid, "SmsSid": sms.sid, "From": sms.sender, "To": sms.to}
        fields |= {"MessageStatus": status, "SmsStatus": status}
        error = {"ErrorCode": str(error_code)} if error_code else {}
        return self.call(sms.status_callback, fields | error)

    def reply(self, phone, text, sid=None, to=SENDER):
        """Post an incoming SMS, and return the service's answer. The same `sid` repeats it."""
        if text.strip().upper() in STOP_WORDS:
            self.blocked.add(phone)
        elif text.strip().upper() in START_WORDS:
            self.blocked.discard(phone)
        sid = sid or new_sid()
        fields = {"MessageSid": sid, "SmsSid": sid, "SmsMessageSid": sid, "SmsStatus": "received"}
        fields |= {"From": phone, "To": to, "Body": text, "NumMedia": "0", "FromCity": ""}
        return self.call(self.replies_url, fields)

    def call(self, public_url, fields, token=AUTH_TOKEN):
        url = urldefrag(public_url).url
        fields = {"AccountSid": ACCOUNT_SID, "ApiVersion": API_VERSION} | fields
        headers = {"X-Twilio-Signature": signature_of(url, fields, token)}
        return self._http.post(self.service_url + urlsplit(url).path, data=fields, headers=headers)

    def take(self, request, body, behaviour):
        fields = dict(parse_qsl(body.decode(), keep_blank_values=True))
        self.requests.append(fields)
        login = "Basic " + b64encode(f"{ACCOUNT_SID}:{AUTH_TOKEN}".encode()).decode()
        if request.headers["Authorization"] != login:
            return _error(401, 20003, fields)
        breaches = breaches_of(fields)
        if request.path != f"/{API_VERSION}/Accounts/{ACCOUNT_SID}/Messages.json":
            breaches.append("the path")
        if request.headers["Content-Type"] != "application/x-www-form-urlencoded":
            breaches.append("the body is a form")
        if breaches:
            self.faults += breaches
            return _error(400, 20001, fields)
        if len(fields["Body"]) > 1_600:
            return _error(400, 21617, fields)
        if fields["To"] in self.blocked:
            return _error(400, 21610, fields)
        sms = Sms(
            new_sid(),
            fields["To"],
            fields["From"],
            fields["Body"],
            int(fields.get("ValidityPeriod", 36_000)),
            fields.get("StatusCallback"),
        )
        if behaviour.takes:
            self.messages.append(sms)
        if behaviour.status:
            return _error(behaviour.status, behaviour.code, fields)
        return 201, _resource(sms)


def new_sid():
    return "SM" + uuid4().hex


def _error(status, code, fields):
    """Like Twilio's, it quotes the number."""
    problem = {"message": f"Cannot send to {fields.get('To')}", "status": status}
    return status, problem | ({"code": code} if code else {})


def _resource(sms):
    uri = f"/{API_VERSION}/Accounts/{ACCOUNT_SID}/Messages/{sms.sid}"
    return {
        "sid": sms.sid,
        "account_sid": ACCOUNT_SID,
        "api_version": API_VERSION,
        "to": sms.to,
        "from": sms.sender,
        "body": sms.body,
        "status": "queued",
        "direction": "outbound-api",
        "num_segments": "1",
        "num_media": "0",
        "date_created": formatdate(),
        "date_updated": formatdate(),
        "uri": f"{uri}.json",
        "subresource_uris": {"media": f"{uri}/Media.json"},
        **dict.fromkeys(["date_sent", "error_code", "error_message", "messaging_service_sid"]),
        **dict.fromkeys(["price", "price_unit"]),
    }
