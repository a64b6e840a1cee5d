"""The coefficients that a reader is shown: all of a few, or the largest effects of many."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from wgc_mpi.rows import Array
from wgc_mpi.runs.coefficients import reach_of_95, row_names, z_and_p
from wgc_mpi.runs.model import Model, schema_of, statistics_of, with_intercepts

_MOST_IN_FULL, _LARGEST_SHOWN = 40, 25
_MOST_INTERCEPTS = 10
_LONGEST_NAME = 48
# Why a coefficient has no error, by the list in the summary that names it.
_REMARKS = {
    "reference_levels": "reference",
    "fixed_features": "fixed",
    "infinite_features": "separated",
    "exactly_fitted_features": "no residuals",
    "negative_variance_features": "negative variance",
}


@dataclass(frozen=True)
class Coefficient:
    """One coefficient. A figure that it does not have is NaN."""

    feature: str
    label: str | None  # of the class, under softmax
    coef: float
    std_error: float
    reach: float  # of its 95% interval, to each side
    z: float
    p_value: float
    spread: float  # 1 in a model that has none, and NaN for an intercept
    remark: str  # why it was not estimated


@dataclass(frozen=True)
class Shown:
    """The coefficients that are shown, and what a table needs to know about the rest."""

    coefficients: list[Coefficient]
    left_out: int
    effects: Array  # the sizes of all that are not zero, falling
    has_classes: bool
    has_errors: bool
    has_spreads: bool

    @property
    def order(self) -> str:
        """The words that say how the coefficients were chosen, where some are left out."""
        if self.has_spreads:
            return "the largest effects (|estimate| times the feature's standard deviation)"
        return "the largest estimates, whatever the features' units"


def choose_coefficients(model: Model) -> Shown:
    """Choose all of a small model's, or else the largest effects and a few intercepts."""
    theta, statistics = with_intercepts(model), statistics_of(model)
    schema, absorbed = schema_of(model).without_absorbed(), model.summary.get("absorbed")
    outputs, width = len(theta), schema.width
    spread = np.append(np.ones(width) if statistics.spread is None else statistics.spread, np.nan)
    sizes = np.abs(theta * spread).ravel()
    falling = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > 0)]
    places = np.arange(theta.size)
    if outputs * width > _MOST_IN_FULL:
        intercepts = places[width :: width + 1][: outputs if outputs <= _MOST_INTERCEPTS else 0]
        places = np.append(falling[:_LARGEST_SHOWN], intercepts)
    errors = np.full(len(places), np.nan)
    if statistics.std_error is not None:
        errors = statistics.std_error.ravel()[places]
    coefs, names = theta.ravel()[places], row_names(schema)
    inference, references = model.summary.get("standard_errors") or {}, set(schema.references())
    shown, reach = [], np.nan if statistics.std_error is None else reach_of_95(statistics.freedom)
    for place, coef, error, z, p in zip(
        places, coefs, errors, *z_and_p(coefs, errors, statistics.freedom), strict=True
    ):
        output, j = divmod(place, width + 1)
        label = schema.labels[output] if outputs > 1 and schema.labels else None
        remark = ""
        if absorbed and j == width:
            remark = "mean effect"
        elif absorbed and names[j] in absorbed["aliased_features"] + absorbed["reference_levels"]:
            remark = _remark(names[j], absorbed)
        elif j in references:
            remark = "reference"
        elif statistics.std_error is not None and np.isnan(error):
            name = names[j] if schema.columns or j == width else f"feature {j + 1}"
            is_reference_class = outputs > 1 and not output
            remark = "reference class" if is_reference_class else _remark(name, inference)
        shown.append(
            Coefficient(names[j], label, coef, error, reach * error, z, p, spread[j], remark)
        )
    return Shown(
        shown,
        theta.size - len(shown),
        sizes[falling],
        outputs > 1,
        statistics.std_error is not None,
        statistics.spread is not None,
    )


def _remark(feature: str, inference: dict[str, Any]) -> str:
    found = (remark for key, remark in _REMARKS.items() if feature in inference.get(key, ()))
    return next(found, "fixed" if feature == "intercept" else "aliased")


def harmless(text: str) -> str:
    """Spell out control characters, as they could steer a terminal or reverse a line."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def shortened(name: str) -> str:
    """Cut the middle out of a long name, as the levels of a column differ only at the end."""
    name, half = harmless(name), _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 3]}...{name[-half:]}"


def p_text(p_value: float) -> str:
    """Write a p-value with four decimals, or nothing for NaN."""
    return "" if np.isnan(p_value) else "<0.0001" if p_value < 1e-4 else f"{p_value:.4f}"
