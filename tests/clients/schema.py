"""Print the part of the OpenAPI document that the TypeScript client's types are made from.

python -m tests.clients.schema
"""

import json
import re

from app.api.application import create_api

USED = (
    "NewDecision", "Decision", "NewReport", "NewReward", "NewDelivery", "DecisionsAhead",
    "ParticipantStatus", "Problem", "Conversation", "Reply", "StateInForce",
)  # fmt: skip

if __name__ == "__main__":
    document = create_api(None).openapi()
    schemas, names = document["components"]["schemas"], list(USED)
    for name in names:
        names += set(re.findall(r"#/components/schemas/(\w+)", str(schemas[name]))) - set(names)
    components = {"schemas": {name: schemas[name] for name in sorted(names)}}
    head = {key: document[key] for key in ("openapi", "info")}
    print(json.dumps(head | {"components": components}))
