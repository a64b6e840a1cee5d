"""A file for each family."""

from typing import TYPE_CHECKING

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


def usual_family(schema: Schema) -> str:
    if len(schema.labels or ()) == 2:
        return "logistic"
    return "softmax" if schema.labels_are_words else "squared"
