"""Which text a message may get, and what the webhook must be told."""

from datetime import datetime

from tests.generated.model.ledger import Finding


def check_choice(ledger, point, decision):
    """Before the point's own message is among the ledger's texts."""
    chosen = decision["text_id"]
    if not point.is_message:
        if chosen:
            yield Finding(4, "a point without a message has a text", str(point))
        return
    facts = ledger.world.people[point.who].attributes | _levels(decision)
    facts |= {"component": point.component, "time_of_day": point.time_of_day}
    fitting = {
        name
        for name, text in ledger.world.protocol["texts"].items()
        if text and all(facts.get(fact) == value for fact, value in text.get("when", {}).items())
    }
    used = [
        text.decision["text_id"]
        for text in ledger.texts.values()
        if (text.who, text.type) == (point.who, "message")
    ]
    if chosen not in fitting:
        yield Finding(3, "a text does not fit its message", f"{point}: {chosen}")
    elif chosen in used and (fitting - set(used) or (chosen == used[-1] and len(fitting) > 1)):
        yield Finding(3, "a text repeats early", f"{point}: {chosen}, after {used}")


def check_body(ledger, text, post):
    world, decision = ledger.world, text.decision
    person, version = world.people[text.who], decision["protocol_version"]
    if text.type == "message":
        template = world.versions[version]["texts"][decision["text_id"]]["text"]
        expected = {"text_id": decision["text_id"], "factors": _levels(decision)}
    else:  # it must not give away whether there was a message
        question = world.question(decision["component"], version)
        wordings = question.get("text_by", {}).get("site", {})
        template = wordings.get(person.attributes["site"], question["text"])
        expected = {"text_id": None, "factors": {}}
    name = (person.contact or {}).get("name")
    expected |= {
        "text": template.replace("{name}", name) if name else template.replace(", {name}", ""),
        "component": decision["component"],
        "timestamp": text.send_at,
        "expires_at": text.expires_at,
        "rehearsal": True,
    }
    told = post["data"] | {"timestamp": datetime.fromisoformat(post["timestamp"])}
    told["expires_at"] = datetime.fromisoformat(told["expires_at"])
    for field, value in expected.items():
        if told[field] != value:
            detail = f"{text}: {told[field]}, not {value}"
            yield Finding(7, f"a webhook has the wrong {field}", detail)


def _levels(decision):
    levels = {name: drawn["level"] for name, drawn in decision["factors"].items()}
    return levels | ({"message": decision["message"]} if decision["message"] else {})
