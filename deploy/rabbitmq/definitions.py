#!/usr/bin/env python3
"""Print RabbitMQ's access rules for Airlease's services, and a user for each AP that is named.

deploy/rabbitmq/definitions.py ap1 ap2 | rabbitmqctl import_definitions
"""

import json
import re
import sys

ZONE = r"airlease\.v1\.[^.]+"
ANY_AP = r"ap\.[^.]+"
# What each may write, and read. No AP's name can hold an @, so no AP's certificate names a service.
SERVICES = {
    "controller@airlease": (
        rf"{ANY_AP}\.directive|observations|assignments|welcomes|peers|tunnels|sleep",
        rf"{ANY_AP}\.(bid|report)|demand|observations|peers|gateway|loads",
    ),
    "gateway@airlease": ("gateway", "tunnels"),
    "operator@airlease": ("demand|observations|loads", "assignments|welcomes|sleep"),
}
MIRRORED = {
    # Otherwise an AP whose node has died cannot subscribe at another: its queue is still on the first.
    "name": "airlease",
    "pattern": "^mqtt-subscription-",
    "apply-to": "queues",
    "definition": {"ha-mode": "exactly", "ha-params": 2, "ha-sync-mode": "automatic"},
    "priority": 0,
}


def definitions(aps: list[str]) -> dict[str, list[dict[str, object]]]:
    rules = SERVICES | {ap: (rf"ap\.{ap}\.(bid|report)", rf"ap\.{ap}\.directive") for ap in aps}
    permissions, topics = [], []
    for user, (write, read) in rules.items():
        own = {"user": user, "vhost": "/"}
        queue = f"mqtt-subscription-{'.*' if user in SERVICES else user}qos[01]"
        either = rf"^({queue}|amq\.topic)$"
        permissions.append(own | {"configure": f"^{queue}$", "write": either, "read": either})
        topics.append(
            own | {"exchange": "amq.topic", "write": rf"^{ZONE}\.({write})$", "read": rf"^{ZONE}\.({read})$"}
        )
    return {
        "vhosts": [{"name": "/"}],
        "users": [{"name": ap, "password_hash": "", "tags": ""} for ap in aps],
        "permissions": permissions,
        "topic_permissions": topics,
        "policies": [MIRRORED | {"vhost": "/"}],
    }


if __name__ == "__main__":
    for name in sys.argv[1:]:
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}", name):
            sys.exit(f"{name!r}: on RabbitMQ an AP's name is up to 64 letters, digits, dashes or underscores")
    print(json.dumps(definitions(sys.argv[1:]), indent=1))
