"""The families by the names that `--loss` takes. Each has a file here, and a line in `FAMILIES`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from wgc_mpi.registry import Registry
from wgc_mpi.schema import Schema

if TYPE_CHECKING:
    from wgc_mpi.glm.family import Family

FAMILIES: "Registry[type[Family]]" = Registry(
    __name__,
    {
        "squared": "squared:Squared",
        "logistic": "logistic:Logistic",
        "softmax": "softmax:Softmax",
        "poisson": "poisson:Poisson",
        "gamma": "gamma:Gamma",
        "tweedie": "tweedie:Tweedie",
        "negative-binomial": "negative_binomial:NegativeBinomial",
    },
)


def usual_family(schema: Schema, are_counts: bool) -> str:
    """Name the loss for a user who names none."""
    if len(schema.labels or ()) == 2:
        return "logistic"
    if schema.labels_are_words:
        return "softmax"
    return "poisson" if are_counts and "exposure" in schema.offset_columns else "squared"


def stored_family(name: str, stored: Mapping[str, Any]) -> "Family":
    """Make a family from its name and its parameters, as `Family.stored` gives them."""
    if stored.get("takes_shares"):
        from wgc_mpi.glm.families.binomial import Binomial

        return Binomial()
    return FAMILIES[name](**stored)
