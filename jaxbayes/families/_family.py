"""What the four families have in common."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

from jaxtyping import Array

from jaxbayes._errors import InputError
from jaxbayes.infer import Engine


@dataclasses.dataclass(frozen=True)
class Family(ABC):
    """A model, its log-density and its tuned inference, all for standardised data.

    A subclass's fields are its options. Below, `data` stands for the model's arguments, of which y
    is the last.

    Attributes:
        model: `model(*data)`, in NumPyro. It simulates the site "y" if y is left out.
        log_density: `log_density(values, *data)`, where `values` are the model's latent sites by
            name. It is pure.
    """

    model: ClassVar[Callable[..., Any]]
    log_density: ClassVar[Callable[..., Array]]

    @property
    @abstractmethod
    def engine(self) -> Engine:
        """`init(key, *data) -> state` and `step(key, state) -> (state, info)`, both pure."""

    @abstractmethod
    def values(self, state: Any) -> dict[str, Array]:
        """Where one state of the engine stands, as the model's latent sites by name."""

    def with_options(self, **options: Any) -> Self:
        """The same family with other priors' numbers or another capacity."""
        known = [field.name for field in dataclasses.fields(self)]
        if unknown := [name for name in options if name not in known]:
            raise InputError(f"This family has no option {unknown[0]!r}. It has {known}.")
        return dataclasses.replace(self, **options)
