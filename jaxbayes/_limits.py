"""The largest size that each option may ask for. docs/clusters.md states them."""

from jaxbayes._errors import InputError, check_integer

# Each is far above what a cluster of GPUs is given, so that only a slip can reach it.
_SIDE_BY_SIDE, _AT_ONCE, _IN_TURN = 500_000, 2 * 10**7, 10**8
_MOST_SWEEPS_IN_ALL = 5 * 10**8
LIMITS = {
    "temperatures": 10_000,
    **dict.fromkeys(["chains", "restarts", "capacity", "max_components"], _SIDE_BY_SIDE),
    **dict.fromkeys(["particles", "size", "max_count", "moves", "trials"], _AT_ONCE),
    **dict.fromkeys(["draws", "warmup", "thin", "sweeps", "steps"], _IN_TURN),
}
_USUAL_REASON = "So many would take too long, or many GB of memory."
_REASONS = dict.fromkeys(
    ["warmup", "thin"], "A chain runs for warmup + draws x thin sweeps, which would take too long."
)


def check_count(name: str, value: object, minimum: int, *, shown_as: str | None = None) -> None:
    """Like `check_integer`, up to the option's limit. One that is only a ceiling has none."""
    if name not in LIMITS:
        return check_integer(name, value, minimum)
    try:
        return check_integer(shown_as or name, value, minimum, LIMITS[name])
    except InputError as error:
        if isinstance(value, int) and value > LIMITS[name]:
            raise InputError(f"{error} {_REASONS.get(name, _USUAL_REASON)}") from None
        raise


def check_length(warmup: int, draws: int, thin: int) -> None:
    """Of a chain whose three numbers may each be within its own limit."""
    check_integer("warmup + draws x thin", warmup + draws * thin, 0, _MOST_SWEEPS_IN_ALL)
