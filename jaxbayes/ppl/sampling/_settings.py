"""The options of `sample`, and the lengths of its rounds."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxbayes._compat import is_traced
from jaxbayes._errors import InputError, check_choice, check_integer, check_seed
from jaxbayes._limits import check_count, check_length
from jaxbayes.ppl._options import OTHERS

STRATEGIES = ("auto", "deep", "wide")


class Lengths(NamedTuple):
    """Of a round, in sweeps: its warm-up, the annealed share of that, and the gap between draws.

    A first round that is short has so many `longer_rounds` to follow the last of `ROUNDS`.
    """

    warmup: int
    annealed_share: float
    thin: int
    longer_rounds: int = 0


DRAWS = 1000
FIRST_DEEP_ROUND = Lengths(warmup=1000, annealed_share=0.6, thin=1)
# Its subchains share a start when annealing ends, and need the rest of the warm-up to forget it.
FIRST_WIDE_ROUND = Lengths(warmup=80, annealed_share=0.4, thin=3, longer_rounds=1)
# The length of each round, as a multiple of the first's.
ROUNDS = (1, 4, 16)


@dataclass(frozen=True)
class Settings:
    """The options that a checkpoint records. None leaves a length to the strategy.

    A warm-up `anneals` unless the chains were given their starts, which it would forget. With
    several temperatures that part of it tunes the ladder, and is always run.
    """

    chains: int
    seed: Any
    strategy: str
    draws: int
    warmup: int | None
    thin: int | None
    others: str
    temperatures: int = 1
    anneals: bool = True

    def rounds(self, first: Lengths) -> list[Lengths]:
        """Those that may be run. With `thin` given there is only one."""
        warmup = first.warmup if self.warmup is None else self.warmup
        if not self.anneals:
            first = first._replace(annealed_share=0)
        if self.thin is not None:
            return [first._replace(warmup=warmup, thin=self.thin)]
        multiples = *ROUNDS, *(ROUNDS[-1] * 4**n for n in range(1, first.longer_rounds + 1))
        return [first._replace(warmup=n * warmup, thin=n * first.thin) for n in multiples]


def read_settings(seed: Any, strategy: str, others: str, **counts: Any) -> Settings:
    """The same options in plain Python types, if they can be used. The seed may be traced."""
    check_choice("strategy", strategy, STRATEGIES)
    check_choice("others", others, OTHERS)
    for name, least in {"chains": 1, "draws": 1, "warmup": 0, "thin": 1, "temperatures": 1}.items():
        if counts[name] is not None or name in ("chains", "draws", "temperatures"):
            check_count(name, counts[name], least)
            counts[name] = int(counts[name])
    if counts["temperatures"] > 1 and strategy == "wide":
        raise InputError("`temperatures` needs long chains, so strategy cannot be 'wide'.")
    settings = Settings(seed=read_seed(seed), strategy=strategy, others=others, **counts)
    check_length(settings.warmup or 0, settings.draws, settings.thin or 1)
    sweeps = sum(r.warmup + settings.draws * r.thin for r in settings.rounds(FIRST_DEEP_ROUND))
    check_integer("warmup + draws x thin", sweeps, 0)
    return settings


def read_seed(seed: Any) -> Any:
    """A plain integer, or else a traced one."""
    if not is_traced(seed):
        seed = seed.item() if _is_whole_scalar(seed) else seed
        check_seed(seed)
    elif not _is_whole_scalar(seed):
        raise InputError(f"seed must be one whole number, and not a key; got {seed!r}.")
    return seed


def _is_whole_scalar(value: Any) -> bool:
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    return kind in ("i", "u") and not value.shape
