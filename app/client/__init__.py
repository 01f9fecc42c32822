"""A participant's side of a trial, for backends. These names are public, and stay stable.

The TypeScript client, in the folder `typescript`, behaves in the same way.
"""

from app.client.client import Client
from app.client.results import DontSend, NoDecision, Notice, Result, Send, ServiceError, SetAside
from app.client.storage import MemoryStorage, SqliteStorage, Storage

__all__ = [
    "Client",
    "DontSend",
    "MemoryStorage",
    "NoDecision",
    "Notice",
    "Result",
    "Send",
    "ServiceError",
    "SetAside",
    "SqliteStorage",
    "Storage",
]
