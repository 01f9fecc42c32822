"""The schema. Every change here needs a migration; a test compares the two."""

from app.store.tables.columns import metadata as metadata
from app.store.tables.dispatch import *  # noqa: F403
from app.store.tables.learning import *  # noqa: F403
from app.store.tables.operations import *  # noqa: F403
from app.store.tables.people import *  # noqa: F403
from app.store.tables.trial import *  # noqa: F403
