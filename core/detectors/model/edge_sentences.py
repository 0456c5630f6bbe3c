"""A change in the way that a network grows, in words."""

from shiftwatch.core.detectors.phrases import counted, display_name, from_to
from shiftwatch.core.models.attachment.network import SCENARIOS
from shiftwatch.core.native.name_table import NameTable
from shiftwatch.core.results import VISIBLE, Driver, Finding, Spread

ROLES = {"delta": "target", "delta_in": "target", "delta_out": "source"}
_MOST_SENTENCES = 2


def network_words(finding: Finding, old: dict[str, float], new: dict[str, float], names: NameTable) -> str:
    # An account that took off says more than a parameter does, and can move the parameter either way.
    lead, spreads = finding.lead, {spread.signal: spread for spread in finding.spreads}
    sentences = [_account(display_name(names, lead.node), lead)] if lead else []
    for signal in finding.signals:
        if signal == "mix":
            visible = max(abs(new[name] - old[name]) for name in SCENARIOS) >= VISIBLE
            sentences += [_newcomers(old, new)] if visible or not sentences else []
        elif signal in spreads and not (lead and lead.role == ROLES[signal]):
            move = abs(spreads[signal].after - spreads[signal].before)
            sentences += [_concentration(spreads[signal])] if move >= VISIBLE or (move and not sentences) else []
    if finding.drivers and not lead:
        mover = finding.drivers[0]
        sentences = [*sentences[:1], f"{display_name(names, mover.node)} moved most, {_share(mover)}."]
    return " ".join(sentences[:_MOST_SENTENCES]) or "The spread of the edges over the accounts changed."


def _share(driver: Driver) -> str:
    return f"{from_to(driver.before, driver.after)} of {'new edges' if driver.role == 'target' else 'edges sent'}"


def _account(name: str, driver: Driver) -> str:
    verdicts = {"target": ("Attention moved on", "Attention concentrated")}
    verdicts["source"] = ("A busy account eased off", "One account is flooding")
    return f"{verdicts[driver.role][driver.after > driver.before]}: {name} went {_share(driver)}."


def _concentration(spread: Spread) -> str:
    rose, shares, edges = (
        spread.after > spread.before,
        from_to(spread.before, spread.after),
        counted(spread.degree, "edge"),
    )
    edges = "an edge" if spread.degree == 1 else f"{edges} or more"
    if ROLES[spread.signal] == "source":
        verdict = "Busy accounts are sending more" if rose else "Activity spread over more accounts"
        return f"{verdict}: those that had already sent {edges} went {shares} of edges sent."
    verdict = "Attention concentrated" if rose else "Attention spread out"
    return f"{verdict}: accounts that already had {edges} went {shares} of new edges."


def _newcomers(old: dict[str, float], new: dict[str, float]) -> str:
    senders = [shares["alpha"] + shares["xi"] + shares["rho"] for shares in (old, new)]
    receivers = [shares["gamma"] + shares["xi"] + shares["rho"] for shares in (old, new)]
    if abs(senders[1] - senders[0]) >= abs(receivers[1] - receivers[0]):
        verdict = "Newcomers surged" if senders[1] > senders[0] else "Fewer newcomers"
        return f"{verdict}: first-time accounts went {from_to(*senders)} of edges sent."
    verdict = (
        "New accounts are drawing attention" if receivers[1] > receivers[0] else "Attention turned to known accounts"
    )
    return f"{verdict}: accounts never seen before went {from_to(*receivers)} of edges received."
