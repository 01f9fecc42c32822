"""Keep what a browser may need again while it is signed in.

An answer can hold tokens or a key, so it is encrypted under the sign-in's cookie, of which the
database has only a hash. It is deleted with the sign-in.
"""

import base64
import hmac
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from app.service.access.callers import key_hash
from app.service.runtime import Runtime
from app.store import studies
from app.store.access import submissions
from app.store.access.submissions import Submission, SubmissionKey

if TYPE_CHECKING:
    from cryptography.fernet import Fernet


@dataclass(frozen=True)
class Slot:
    """The place for one submission's content, which only this cookie can find or read."""

    runtime: Runtime
    cookie: str = field(repr=False)
    name: bytes = field(repr=False)

    def claim(self) -> bool:
        """Reserve the slot and return True, unless an earlier request has done so."""
        with self.runtime.requests.begin() as db:
            return submissions.add(db, self._key)

    def release(self) -> None:
        """Give up a claim, so that the same form can be sent and acted on again."""
        with self.runtime.requests.begin() as db:
            submissions.remove(db, self._key, log_length=None)

    def fill(self, content: bytes, until_change_to: str | None = None) -> None:
        """Store the content in the claimed slot.

        With a study's id, the content holds only until that study's log gets another entry.
        """
        sealed = self._cipher.encrypt(content)
        with self.runtime.requests.begin() as db:
            log_length = studies.get(db, until_change_to).log_length if until_change_to else None
            submissions.complete(db, self._key, Submission(sealed, log_length))

    def read(self, study_id: str | None = None) -> bytes | None:
        """Return the content, or None if there is none yet. Outdated content frees the slot."""
        with self.runtime.requests.begin() as db:
            stored = submissions.find(db, self._key)
            if stored is None or stored.content is None:
                return None
            if study_id and stored.log_length not in (None, studies.get(db, study_id).log_length):
                submissions.remove(db, self._key, stored.log_length)
                return None
        return self._cipher.decrypt(bytes(stored.content))

    @property
    def _key(self) -> SubmissionKey:
        """The slot's key in the database, which tells nothing of what was typed."""
        digest = hmac.digest(self.cookie.encode(), b"slot " + self.name, "sha256")
        return SubmissionKey(key_hash(self.cookie), digest)

    @property
    def _cipher(self) -> "Fernet":
        """The cipher whose key follows from the cookie."""
        from cryptography.fernet import Fernet  # 6 MB that only the console's forms need

        secret = hmac.digest(self.cookie.encode(), b"cipher", "sha256")
        return Fernet(base64.urlsafe_b64encode(secret))
