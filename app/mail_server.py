"""The mail server's address. It is checked at the start, and not when an alert is due."""

import re
from dataclasses import dataclass, field
from urllib.parse import unquote

_URL = re.compile(r"(smtps?)://(?:(.*)@)?([\w.-]+|\[[0-9a-f:]+\])(?::([0-9]{1,5}))?/?", re.DOTALL)


@dataclass(frozen=True)
class MailServer:
    """The address of an SMTP server, and the credentials to sign in with."""

    host: str
    port: int  # 0 means the scheme's default port
    begins_with_tls: bool
    user: str
    password: str = field(repr=False)


def read_mail_server(url: str) -> MailServer:
    """Parse an smtp:// or smtps:// URL.

    A bad URL raises a ValueError that says what is wrong, and quotes no part of the URL.
    """
    if not (match := _URL.fullmatch(url)):
        raise ValueError("must look like smtp://USER:PASSWORD@HOST:587 or smtps://HOST")
    scheme, credentials, host, port = match.groups("")
    if re.search(r"[#?/\[\]]", credentials):
        raise ValueError(
            "in the user name and password, write # as %23, ? as %3F, / as %2F, [ as %5B and ] as "
            "%5D"
        )
    user, _, password = map(unquote, credentials.partition(":"))
    if not (user + password).isascii():
        raise ValueError("the user name and password must be ASCII; ask for an app password")
    if int(port or 0) > 65_535:
        raise ValueError("the port must be at most 65535")
    return MailServer(
        host=host.strip("[]"),
        port=int(port or 0),
        begins_with_tls=scheme == "smtps",
        user=user,
        password=password,
    )
