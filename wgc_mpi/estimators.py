"""Estimators for scikit-learn, which nothing else in the package needs."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields, make_dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy.special import log_softmax

from wgc_mpi.api import Model, Settings, fit_arrays
from wgc_mpi.errors import InputError
from wgc_mpi.glm.families import FAMILIES
from wgc_mpi.keywords import in_keywords
from wgc_mpi.readers.memory import NamedMatrix, is_table
from wgc_mpi.rows import Array
from wgc_mpi.runs.model import fitted_theta, with_classes
from wgc_mpi.runs.outcome import describe_status

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.metrics import accuracy_score, r2_score
    from sklearn.utils.class_weight import compute_class_weight
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "wgc_mpi.estimators needs scikit-learn 1.8 or later: pip install 'wgc_mpi[sklearn]'"
    ) from error

__all__ = ["CodedClassifier", "CodedRegressor"]

_MATRICES = {"accept_sparse": "csr", "dtype": [np.float64, np.float32, np.uint8]}

if TYPE_CHECKING:

    class _Parameters:
        loss: str | None
        formula: str | None
        drop: Any
        comm: Any

        def __init__(self, *, comm: Any = None, **settings: Any) -> None: ...

    class _ClassParameters(_Parameters):
        class_weight: Any

else:
    # scikit-learn finds the parameters in the signature of `__init__`, which must only store them.
    _with_parameters = partial(make_dataclass, kw_only=True, eq=False, repr=False)
    _FIELDS = [*((f.name, f.type, f.default) for f in fields(Settings)), ("comm", "Any", None)]
    _Parameters = _with_parameters("_Parameters", _FIELDS)
    _ClassParameters = _with_parameters(
        "_ClassParameters", [*_FIELDS, ("class_weight", "Any", None)]
    )


class _CodedEstimator(_Parameters, BaseEstimator):
    model_: Model

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_clone__(self) -> Self:
        """A clone shares the communicator, which cannot be copied."""
        clone = BaseEstimator.__sklearn_clone__(copy.copy(self))
        clone.comm = self.comm
        return clone

    def __getstate__(self) -> dict[str, Any]:
        """Pickles and copies leave the communicator out: it means nothing in another process."""
        return super().__getstate__() | {"comm": None}

    def _family_has(self, trait: str, usual_loss: str) -> bool:
        """Look a trait up in the family. An unknown loss has none, and only `fit` refuses it."""
        loss = usual_loss if self.loss is None else self.loss
        return isinstance(loss, str) and getattr(FAMILIES.get(loss), trait, False)

    def _settings(self, usual_loss: str, *, classifies: bool) -> Settings:
        given = {field.name: getattr(self, field.name) for field in fields(Settings)}
        given["loss"] = loss = usual_loss if self.loss is None else self.loss
        settings = Settings(**given)
        if settings.dry_run:
            raise InputError("dry_run=True gives no model to keep: pass it to fit_arrays instead")
        if settings.absorb or settings.standard_errors == "cluster":
            raise InputError(
                "an estimator takes no absorbed effects or clusters: use fit_arrays, which does"
            )
        if FAMILIES[loss].classifies != classifies:
            other = CodedRegressor if classifies else CodedClassifier
            raise InputError(f"loss={self.loss!r} is for {other.__name__}")
        return settings

    @contextmanager
    def _failing_together(self) -> Iterator[None]:
        """Raise on all ranks if the block fails on one, lest the others wait for ever."""
        problem = None
        try:
            yield
        except Exception as error:
            problem = str(error)
            raise
        finally:
            problems = [] if self.comm is None else self.comm.allgather(problem)
        for rank, problem in enumerate(problems):
            if problem is not None:
                raise InputError(f"on rank {rank}: {problem}")

    def _checked(self, X: Any, y: Any, sides: tuple[Any, ...], **checks: Any) -> tuple[Any, Array]:
        """Check the rows. A table stays one if it has text, or if names refer to its columns."""
        has_names = self.formula or self.drop or any(isinstance(side, str) for side in sides)
        self._takes_tables = is_table(X) and bool(has_names or not _is_numbers(X))
        if not self._takes_tables:
            return validate_data(self, X, y, **checks, **_MATRICES)
        y = validate_data(self, y=y, **checks)
        return validate_data(self, X, skip_check_array=True), y

    def _fit(
        self,
        X: Any,
        y: Array,
        settings: Settings,
        weights: Array | None,
        offset: Any,
        exposure: Any,
    ) -> Model:
        names = list(getattr(self, "feature_names_in_", ()))
        if isinstance(X, np.ndarray) and len(set(names)) == X.shape[1]:
            X = NamedMatrix(X, names)
        model = fit_arrays(X, y, settings, weights, offset, exposure=exposure, comm=self.comm)
        summary = model.summary
        # The solve on rank 0 that gives the start may be all that a small problem needs.
        self.n_iter_ = max(summary["iterations"], 1)
        self.l1_, self.l2_ = summary["l1"], summary["l2"]
        if not summary["converged"]:
            status = f"the fit {in_keywords(describe_status(summary))}"
            is_separated = summary["stop_reason"] == "separation" and not self.l2_
            advice = "; an `l2` above 0 gives it an optimum" * is_separated
            warnings.warn(
                f"{status} after {self.n_iter_} iterations{advice}", ConvergenceWarning, 3
            )
        return model

    def _new_rows(self, X: Any) -> Any:
        check_is_fitted(self, "model_")
        if not getattr(self, "_takes_tables", False):  # which an earlier release's pickle lacks
            return validate_data(self, X, reset=False, **_MATRICES)
        if not is_table(X):
            raise InputError("X must be a table with named columns, as it was in `fit`")
        return X


class CodedRegressor(RegressorMixin, _CodedEstimator):
    """A generalized linear model, by default of least squares.

    With `loss="logistic"`, the targets are shares from 0 to 1 and the sample weights their trials.

    Parameters
    ----------
    comm : mpi4py communicator, optional
        All its ranks call `fit` with the same data. A clone shares it, and a pickle leaves it out.
    **settings
        The keywords of `Settings`, such as `formula`, `loss`, `l1` and `l2`.

    Attributes
    ----------
    coef_ : array of shape (features,)
    intercept_ : float
    l1_, l2_ : float
        The penalties of the model, which cross-validation may have chosen.
    n_iter_ : int
    model_ : Model
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = not self._family_has("allows_negative_targets", "squared")
        return tags

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, exposure: Any = None
    ) -> Self:
        """Fit the model. The offset and log(exposure) are added to each linear prediction."""
        with self._failing_together():
            X, y = self._checked(X, y, (offset, exposure), y_numeric=True)
            y, weights = y.astype(np.float64, copy=False), _weights(sample_weight, len(y))
            are_shares = self.loss == "logistic" and (y % 1).any() and y.min() >= 0 and y.max() <= 1
            settings = self._settings("squared", classifies=bool(are_shares))
        self.model_ = self._fit(X, y, settings, weights, offset, exposure)
        (theta,) = fitted_theta(self.model_)
        self.coef_, self.intercept_ = theta[:-1], float(theta[-1])
        return self

    def predict(self, X: Any, offset: Any = None, exposure: Any = None) -> Array:
        """Return the expected targets. After a fit with offsets, give them, or one number, too."""
        rows = self._new_rows(X)
        return self.model_.predict(rows, offset, exposure)

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, exposure: Any = None
    ) -> float:
        """Return R^2, the share of the targets' variance that the predictions explain."""
        return r2_score(y, self.predict(X, offset, exposure), sample_weight=sample_weight)


class CodedClassifier(ClassifierMixin, _ClassParameters, _CodedEstimator):
    """Logistic regression, or softmax regression for more than two classes.

    Parameters
    ----------
    comm : mpi4py communicator, optional
        All its ranks call `fit` with the same data. A clone shares it, and a pickle leaves it out.
    class_weight : "balanced", or a mapping from labels to numbers, optional
        A factor on the weight of each class's rows, as in scikit-learn.
    **settings
        The keywords of `Settings`, such as `formula`, `l1` and `l2`.

    Attributes
    ----------
    classes_ : array of shape (classes,)
    coef_ : array of shape (1, features), or (classes, features) for softmax
    intercept_ : array of shape (1,), or (classes,) for softmax
    l1_, l2_ : float
        The penalties of the model, which cross-validation may have chosen.
    n_iter_ : int
    model_ : Model
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = not self._family_has("is_binary", "softmax")
        return tags

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, exposure: Any = None
    ) -> Self:
        """Fit the model. The offset and log(exposure) are added to the log-odds."""
        with self._failing_together():
            X, y = self._checked(X, y, (offset, exposure))
            check_classification_targets(y)
            # As numbers, no two labels can be taken for spellings of one.
            classes, numbers = np.unique(y, return_inverse=True)
            if len(classes) == 1:
                raise InputError(f"y has only one class, {classes.tolist()[0]!r}")
            if len(classes) > 2 and self._family_has("is_binary", "softmax"):
                raise InputError(f"Only binary classification is supported with loss='{self.loss}'")
            settings = self._settings(
                "softmax" if len(classes) > 2 else "logistic", classifies=True
            )
            weights = _weights(sample_weight, len(y))
            if self.class_weight is not None:
                by_class = compute_class_weight(
                    self.class_weight, classes=classes, y=y, sample_weight=weights
                )
                weights = by_class[numbers] * (1 if weights is None else weights)
        model = self._fit(X, numbers, settings, weights, offset, exposure)
        self.classes_, self.model_ = classes, with_classes(model, classes)
        theta = fitted_theta(model)
        self.coef_, self.intercept_ = theta[:, :-1], theta[:, -1]
        return self

    def decision_function(self, X: Any, offset: Any = None, exposure: Any = None) -> Array:
        """Return the log-odds of the second class, or with more classes a score for each."""
        rows = self._new_rows(X)
        z = self.model_.decision_function(rows, offset, exposure)
        return z[:, 1] - z[:, 0] if z.shape[1:] == (2,) else z

    def predict(self, X: Any, offset: Any = None, exposure: Any = None) -> Array:
        """Return the likeliest labels. After a fit with offsets, give them, or one number, too."""
        z = self.decision_function(X, offset, exposure)
        return self.classes_[z.argmax(axis=1) if z.ndim > 1 else (z > 0).astype(np.intp)]

    def predict_proba(self, X: Any, offset: Any = None, exposure: Any = None) -> Array:
        """Return the probabilities, with a column for each of `classes_`."""
        rows = self._new_rows(X)
        return self.model_.predict_proba(rows, offset, exposure)

    def predict_log_proba(self, X: Any, offset: Any = None, exposure: Any = None) -> Array:
        """Return the logarithms of the probabilities, which stay finite where those round to 0."""
        z = self.decision_function(X, offset, exposure)
        return log_softmax(z if z.ndim > 1 else np.column_stack([np.zeros(len(z)), z]), axis=1)

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, exposure: Any = None
    ) -> float:
        """Return the share of labels that are predicted correctly."""
        return accuracy_score(y, self.predict(X, offset, exposure), sample_weight=sample_weight)


def _is_numbers(table: Any) -> bool:
    """Tell whether scikit-learn takes a table for a matrix of numbers."""
    with suppress(TypeError, ValueError):
        # The first rows settle it for columns of a numeric type, but text may hold a word later on.
        has_number_types = np.asarray(head := table[:1000]).dtype.kind in "biuf"
        check_array(
            head if has_number_types else table,
            ensure_all_finite=False,
            ensure_min_samples=0,
            **_MATRICES,
        )
        return True
    return False


def _weights(sample_weight: Any, rows: int) -> Array | None:
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(rows, sample_weight)
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != (rows,):
        raise InputError(f"sample_weight has the shape {weights.shape}, and X has {rows} rows")
    if not weights.any():
        raise InputError("every sample weight is zero")
    return weights
