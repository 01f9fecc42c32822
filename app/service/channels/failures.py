"""Say why a connection failed, in words that quote no address or password."""

import socket
import ssl
from collections.abc import Mapping

# A failure is described by the first entry that fits the error, or one of its causes.
NETWORK_CAUSES: dict[type[BaseException], str] = {
    ssl.SSLCertVerificationError: "its certificate is not trusted, or is for another name",
    ssl.SSLError: "TLS failed; check the scheme and the port",
    socket.gaierror: "its host name is unknown",
    ConnectionRefusedError: "it refuses connections",
    TimeoutError: "it did not answer in time",
}


def describe_failure(error: BaseException, causes: Mapping[type[BaseException], str]) -> str:
    """Return the first of these descriptions that fits the error, or else its type's name."""
    chain = [error]
    while True:
        earlier = chain[-1].__cause__ or chain[-1].__context__
        if not earlier or earlier in chain:
            break
        chain.append(earlier)
    for kind, description in causes.items():
        if any(isinstance(link, kind) for link in chain):
            return description
    return type(error).__name__  # its message may quote the address
