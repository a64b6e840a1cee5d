"""A trained model: stored in `model.h5`, and applied to new rows."""

from __future__ import annotations

import os
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wgc_mpi.errors import InputError, Problems
from wgc_mpi.glm.families import FAMILIES, stored_family
from wgc_mpi.glm.families.own import Loss, OwnFamily, check_loss
from wgc_mpi.glm.family import Family
from wgc_mpi.glm.kernel import divided, predictions
from wgc_mpi.keywords import check_paths, check_switches, naming_keywords
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.rows import Array, Rows, SparseRows, stored_values
from wgc_mpi.runs.coefficients import Columns, tabulate, write_coefficients
from wgc_mpi.runs.folder import RunFolder
from wgc_mpi.schema import Schema
from wgc_mpi.storage.stamped import read_hdf5, read_json, write_hdf5, write_json


class Estimates(NamedTuple):
    """The coefficients that standard errors belong to. Tables have a row for each output."""

    theta: Array  # with the intercept last, and with references and aliases at 0
    std_error: Array  # NaN where there is none
    freedom: float | None  # of Student's t; None where tests use the normal distribution
    covariance: Array  # of the coefficients that have an error, in the tables' order


class CoefficientStatistics(NamedTuple):
    """What a model knows besides its coefficients. Older models lack some of it."""

    spread: Array | None = None  # each feature's standard deviation
    std_error: Array | None = None  # as in `Estimates`
    freedom: Any = None
    # With standard errors, `coef` has references and aliases at 0, and this is theta as it was
    # fitted. The two predict alike only for rows like those of training.
    fitted: Array | None = None  # It is also where absorbed effects are.
    covariance: Array | None = None  # the lower triangle of that in `Estimates`, row by row


@dataclass(frozen=True, eq=False)
class Model:
    """What `fit`, `fit_arrays` and `load_model` return. Its constructor is not public.

    Attributes
    ----------
    coef : array of shape (features,), or (classes, features) for softmax
        It refers to the features after `divide_by`, which the methods apply themselves. With
        standard errors, references and aliases are at 0, which changes no prediction. Absorbed
        effects are not among them: see `absorbed_effects`.
    intercept : float, or array of shape (classes,)
    loss : str
    summary : dict
        The content of the run's `summary.json`.
    """

    coef: Array
    intercept: Any
    loss: str
    divide_by: float
    _schema: Schema = field(repr=False)
    _family: Family = field(repr=False)
    summary: dict[str, Any] = field(default_factory=dict, repr=False)
    _statistics: CoefficientStatistics = field(default=CoefficientStatistics(), repr=False)

    @property
    def classes(self) -> Array | None:
        """The labels, sorted: numbers if they were numbers. None for a regression."""
        schema = self._schema
        if not self._family.classifies:
            return None
        if schema.labels_are_words:
            return np.array(schema.labels)
        if schema.labels == ["False", "True"]:
            return np.array([False, True])
        values = np.array(schema.label_values)
        return values.astype(np.int64) if (values % 1 == 0).all() else values

    @property
    def feature_names(self) -> list[str] | None:
        """The name of each coefficient, or None if the features have no names."""
        return self._schema.without_absorbed().feature_names()

    def coefficient_table(self) -> dict[str, list[Any]]:
        """Return the columns of `coefficients.csv` by name, which `pandas.DataFrame` takes."""
        columns = coefficient_columns(self).items()
        return {name: own if isinstance(own, list) else own.tolist() for name, own in columns}

    def covariance(self) -> Array:
        """Return the covariance matrix of the coefficients, from which their errors come.

        It has a row and a column for each row of `coefficient_table`. Those of a coefficient that
        has no standard error, such as a reference level, are NaN.
        """
        known = self._statistics
        if known.std_error is None or known.covariance is None:
            raise InputError("the model has no covariance: fit it with `standard_errors`")
        has_error = np.flatnonzero(~np.isnan(known.std_error))
        matrix, own = np.full((known.std_error.size,) * 2, np.nan), np.empty((len(has_error),) * 2)
        lower = np.tri(len(own), dtype=bool)
        own[lower] = own.T[lower] = known.covariance
        matrix[np.ix_(has_error, has_error)] = own
        return matrix

    def absorbed_effects(self) -> dict[str, dict[str, float]]:
        """Return the effect of each level, by the name of its absorbed column and then its own."""
        effects, columns = fitted_theta(self)[0] / self.divide_by, self._schema.columns or []
        levels = {column.name: column.categories or [] for column in columns}
        return {
            name: dict(zip(levels[name], effects[own].tolist(), strict=True))
            for name, own in self._schema.absorbed_columns().items()
        }

    @naming_keywords()
    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the model, its coefficients and its summary, as a run's folder has them.

        `load_model` and the commands `predict`, `info` and `report` take that folder.
        """
        check_paths(folder=folder)
        check_switches(overwrite=overwrite)
        run = RunFolder(Path(folder))
        if not overwrite and any(file.exists() for file in run.files):
            raise InputError(f"{folder} holds a run: choose another folder, or pass --overwrite")
        with run.claim(resume=False, overwrite=True):
            save_model(self, run.model)
            for file in set(run.files) - {run.model}:  # which were another model's
                file.unlink(missing_ok=True)
            write_coefficients(coefficient_columns(self), run.coefficients)
            if self.summary:
                write_json(run.summary, "summary", self.summary)

    @naming_keywords()
    def decision_function(self, X: Any, offset: Any = None, exposure: Any = None) -> Array:
        """Return X / divide_by @ coef + intercept + offset + log(exposure).

        X is an array, a table or a sparse matrix. `offset` and `exposure` each take a value for
        each row, one number, or a column's name. By default they are the columns of training.
        """
        from wgc_mpi.design.new_rows_in_memory import offsets_from

        terms = {"offset": offset, "exposure": exposure}
        names: dict[str, Any] = {role: t for role, t in terms.items() if isinstance(t, str)}
        values = {role: t for role, t in terms.items() if not isinstance(t, str | None)}
        try:
            z = _predictions_of(self, X, ReadOptions(sides=names), values.keys())
            return shifted(self._family, z, offsets_from(values, len(z)))
        except Problems as problems:  # whose remedies are for training
            raise InputError(str(problems)) from None

    def predict(self, X: Any, offset: Any = None, exposure: Any = None) -> Array:
        """Return each row's likeliest label, or else its expected target."""
        outcomes = self._family.predict(self.decision_function(X, offset, exposure))
        return outcomes if self.classes is None else self.classes[outcomes]

    def predict_proba(self, X: Any, offset: Any = None, exposure: Any = None) -> Array:
        """Return a column of probabilities for each of `classes`."""
        return self._family.probabilities(self.decision_function(X, offset, exposure))


def make_model(
    theta: Array,
    family: Family,
    divide_by: float,
    schema: Schema,
    spread: Array | None = None,
    estimates: Estimates | None = None,
) -> Model:
    """Make the model that predicts with `theta`, and shows the `estimates` if there are any."""
    if len(theta) > 1:
        # A constant added to all intercepts changes nothing, so they are made to sum to zero.
        theta = np.column_stack([theta[:, :-1], theta[:, -1] - theta[:, -1].mean()])
    is_shown = ~schema.is_absorbed()
    statistics = CoefficientStatistics(
        None if spread is None else spread[is_shown[:-1]],
        fitted=theta if estimates or schema.absorbed else None,
    )
    if estimates:
        statistics = statistics._replace(
            std_error=estimates.std_error[:, is_shown],
            freedom=estimates.freedom,
            covariance=estimates.covariance[np.tri(len(estimates.covariance), dtype=bool)],
        )
        theta = estimates.theta
    theta = theta[:, is_shown] if schema.absorbed else theta
    coef = theta[:, :-1] if len(theta) > 1 else theta[0, :-1]
    intercept = theta[:, -1] if len(theta) > 1 else float(theta[0, -1])
    if not family.classifies:  # its "labels" would be the training targets
        schema = replace(schema, labels=None, label_values=None)
    if isinstance(family, OwnFamily) and not family.has_link:
        family = replace(family, loss=None)  # so that the model pickles without the user's code
    return Model(coef, intercept, family.name, divide_by, schema, family, {}, statistics)


def with_classes(model: Model, classes: Array) -> Model:
    """Give a model that was trained on class numbers the ascending labels that they stand for."""
    are_words = classes.dtype.kind not in "biuf"
    values = np.arange(len(classes)) if are_words else classes
    schema = replace(
        model._schema,
        labels=list(map(str, classes.tolist())),
        label_values=values.astype(np.float64).tolist(),
        labels_are_words=are_words,
    )
    return replace(model, _schema=schema)


def save_model(model: Model, path: Path) -> None:
    """Write `model.h5`."""
    details = {"loss": model.loss, "divide_by": model.divide_by, "schema": model._schema.to_json()}
    details |= {"family": model._family.stored()}
    arrays = {"coef": model.coef, "intercept": model.intercept} | model._statistics._asdict()
    write_hdf5(path, "model", {name: a for name, a in arrays.items() if a is not None}, details)


@naming_keywords()
def load_model(run: str | os.PathLike[str], *, custom_loss: Loss | None = None) -> Model:
    """Load the model of a run, given its folder or its `model.h5`.

    To predict, a model whose loss has a link of its own needs that loss as `custom_loss`.
    """
    check_paths(run=run)
    check_loss(custom_loss)
    path, folder = Path(run), RunFolder(Path(run))
    if path.is_dir():
        if not folder.model.exists():
            state = "has not finished" if folder.rounds.exists() else "is not a run"
            raise InputError(
                f"{path} {state}: it has no {folder.model.name}{folder.mention_earlier_run()}"
            )
        path = folder.model
    arrays, details = read_hdf5(path, "model")
    name = details["loss"]
    if custom_loss is not None and custom_loss.name != name:
        raise InputError(f"{path} was trained with the loss {name!r}, not {custom_loss.name!r}")
    stored = details.get("family", {})
    # A user's own loss says whether it has a link, except in the first models, which had none.
    if name not in FAMILIES and "family" in details and "has_link" not in stored:
        raise InputError(
            f"{path} was trained with the {name} loss, which this version of wgc_mpi does not have"
        )
    return Model(
        arrays["coef"],
        arrays["intercept"] if arrays["intercept"].ndim else float(arrays["intercept"]),
        name,
        details["divide_by"],
        Schema.from_json(details["schema"]),
        stored_family(name, stored) if name in FAMILIES else OwnFamily(name, custom_loss, **stored),
        read_json(folder.summary, "summary") if folder.summary.exists() else {},
        CoefficientStatistics(*map(arrays.get, CoefficientStatistics._fields)),
    )


def schema_of(model: Model) -> Schema:
    """Return the description of the model's features and labels."""
    return model._schema


def family_of(model: Model) -> Family:
    """Return the family that the model was fitted with."""
    return model._family


def statistics_of(model: Model) -> CoefficientStatistics:
    """Return the features' spreads and the standard errors, as far as the model has them."""
    return model._statistics


def with_intercepts(model: Model) -> Array:
    """Return the reported coefficients: a row for each output, with the intercept last."""
    return np.column_stack([np.atleast_2d(model.coef), np.atleast_1d(model.intercept)])


def coefficient_columns(model: Model) -> Columns:
    """Return the columns of the model's `coefficients.csv`."""
    known, shown = model._statistics, model._schema.without_absorbed()
    return tabulate(with_intercepts(model), shown, known.std_error, known.freedom)


def fitted_theta(model: Model) -> Array:
    """Return the coefficients that predict: a row for each output, with the intercept last."""
    fitted = model._statistics.fitted
    return with_intercepts(model) if fitted is None else fitted


def linear_predictions(model: Model, rows: Rows, offsets: Array | None = None) -> Array:
    """Return z for encoded rows: a vector for one output, and otherwise a column for each."""
    theta = divided(fitted_theta(model), model.divide_by)
    return shifted(model._family, predictions(rows, theta), offsets)


def shifted(family: Family, z: Array, offsets: Array | None) -> Array:
    """Add any offsets to linear predictions, or raise if the family cannot take them."""
    if offsets is not None and z.ndim > 1:
        raise InputError("a softmax model takes no --offset or --exposure")
    if offsets is not None and family.is_quadratic and np.isinf(offsets).any():
        raise InputError("an exposure of 0 has no logarithm, which the squared loss would add")
    return z if offsets is None else z + offsets


def _predictions_of(
    model: Model, X: Any, options: ReadOptions, terms_apart: Collection[str]
) -> Array:
    """Return the linear predictions for X, with the offsets that X itself holds."""
    from wgc_mpi.design.new_rows_in_memory import require_terms, table_batches
    from wgc_mpi.readers.memory import is_table

    schema = model._schema
    batches = table_batches(X, schema, options, terms_apart) if is_table(X) else None
    if batches is None and schema.formula:
        raise InputError("X must be a table, as the model's formula names its columns")
    if batches is None and schema.absorbed:
        names = ", ".join(map(repr, schema.absorbed))
        raise InputError(f"X must be a table, as the model needs the absorbed columns {names}")
    if batches is None:
        options.allow_only((), Path("X"), "a matrix and not a table")
        require_terms(schema, terms_apart)
        return linear_predictions(model, _checked_rows(X, schema))
    none = np.empty((0, *np.shape(model.intercept)))
    return np.concatenate([none, *(linear_predictions(model, b.rows, b.offsets) for b in batches)])


def _checked_rows(X: Any, schema: Schema) -> Rows:
    width = schema.width
    try:
        matrix = X.tocsr() if hasattr(X, "tocsr") else np.asarray(X)
        if matrix.dtype.kind not in "buifc":
            matrix = matrix.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"X must hold numbers: {error}") from error
    if matrix.ndim != 2 or matrix.shape[1] != width:
        raise InputError(f"X has the shape {matrix.shape}, and the model needs (rows, {width})")
    if isinstance(matrix, np.ndarray) and (fills := schema.feature_fills()):
        matrix = np.where(np.isnan(matrix), np.array(fills, np.float64), matrix)
    rows = matrix if isinstance(matrix, np.ndarray) else SparseRows.from_scipy(matrix)
    if matrix.dtype.kind == "c" or not np.isfinite(stored_values(rows)).all():
        raise InputError("X holds NaN, infinity or complex numbers")
    return rows
