"""The options of a density regression, as they are saved."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    experts: int | None
    bound: str
    seed: int
    missing: str
    max_experts: int
    batch_size: int
