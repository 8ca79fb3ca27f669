"""Making the components of a safety function from what the tables say of their tests."""

from rarejax.core.errors import ModelError, listing
from rarejax.dist import Exponential
from rarejax.io.entries import Entries, Entry
from rarejax.system.restored import Monitored, ProofTested

MEASURES = ("pfd", "pfh")


def with_tests(entries: Entries, measure: str | None) -> Entries:
    """The entries, with each one's tests and repair taken into its failure.

    In a safety function, a component that has a repair and no tests shows its failures at once.
    """
    has_tests = any("interval" in (entry.tests or ()) for entry in entries.values())
    is_safety_function = has_tests or measure in MEASURES
    return {name: _restored(name, entry, is_safety_function) for name, entry in entries.items()}


def longest_period(entries: Entries) -> float | None:
    """The longest time between a component's tests or overhauls, if any has some."""
    tested = [entry.failure for entry in entries.values() if isinstance(entry.failure, ProofTested)]
    periods = [period for each in tested for period in (each.interval, each.overhaul)]
    return max((float(period) for period in periods if period is not None), default=None)


def _restored(name: object, entry: Entry, is_safety_function: bool) -> Entry:
    tests = entry.tests or {}
    if "interval" not in tests:
        if tests:
            entry.place.warn(f"{name!r} has no test interval, so {listing(tests)} is not used.")
        has_lifetime = entry.failure is not None and not isinstance(entry.failure, float)
        if not (is_safety_function and has_lifetime and entry.repair is not None):
            return entry

    # A table's rate of 0 has become the probability 0.
    never_fails = entry.failure_quantity is not None and isinstance(entry.failure, float)
    if not (isinstance(entry.failure, Exponential) or never_fails):
        raise entry.place.error(
            f"In a safety function, {name!r} needs a constant rate of failure, since it is tested"
            " or repaired. Give it a rate, or leave the other column out with ignore=."
        )
    if entry.repair is not None and not isinstance(entry.repair, Exponential):
        raise entry.place.error(
            f"In a safety function, {name!r} needs an exponential repair. Give only its mean time."
        )
    rate = getattr(entry.failure, "rate", 0.0)
    repair_rate = getattr(entry.repair, "rate", None)
    try:
        if "interval" in tests:
            return entry._replace(
                failure=ProofTested(rate, repair_rate=repair_rate, **tests), repair=None
            )
        assert repair_rate is not None
        return entry._replace(failure=Monitored(rate, repair_rate), repair=None)
    except ModelError as error:
        raise entry.place.error(error) from None
