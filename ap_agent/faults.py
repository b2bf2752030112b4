"""Which faults the operator is told of, and which of them are why nothing is offered."""

from collections.abc import Collection, Set

from ap_agent.protocol import MAX_FAULTS, AgentFault

# For each part that can stop the offer, the doctor's checks that would explain it. The first stands in
# when none of them is known to fail.
_CHECKS = {
    "radios": ("hostapd", "iw", "bridge"),
    "gate": ("guests", "bridge", "tc", "nftables", "offload", "routing"),
    "tunnel": ("tunnel", "wireguard"),
    "line": ("line",),
    "clock": ("clock",),
}
_MODULE_CHECKS = {"tc", "wireguard"}
"""A service's sandbox hides the kernel's modules, so these count only when their part has stopped."""


def reported_faults(failing_checks: Set[str], stopped_by: Collection[str]) -> tuple[AgentFault, ...]:
    """`stopped_by` names parts. The faults that stop the offer come first."""
    blamed: set[str] = set()
    for part in stopped_by:
        blamed |= failing_checks & set(_CHECKS[part]) or {_CHECKS[part][0]}
    checks = [*sorted(blamed), *sorted(failing_checks - blamed - _MODULE_CHECKS)]
    return tuple(AgentFault(check, check in blamed) for check in checks[:MAX_FAULTS])
