"""Sampling and partition weights decide which objective is solved."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression, Ridge

from support import make_problem, relative_error, theta_of
from wgc_mpi import InputError, Settings, fit, prepare_arrays
from wgc_mpi.fitting.partition_weights import read_partition_weights
from wgc_mpi.storage.stamped import read_hdf5


@pytest.mark.parametrize("sampling", ["leverage", "uniform"])
@pytest.mark.parametrize("unweighted", [False, True])
@pytest.mark.parametrize("blocks", ["sorted", "shuffled"])
def test_a_sampled_run_solves_the_weighted_sample(tmp_path, sampling, unweighted, blocks):
    X, y = make_problem("logistic", rows=1013)
    dataset = prepare_arrays(X, y, tmp_path / "set", shuffle=False)
    variant = {"sampling": sampling, "unweighted": unweighted, "blocks": blocks}
    model = fit(dataset, Settings(rho=2.5, l2=0.01, tol=1e-10, **variant), out=tmp_path / "run")

    leverage = np.square(np.linalg.qr(np.column_stack([X, np.ones(len(y))]))[0]).sum(axis=1)
    members = np.array_split(np.argsort(-leverage) if blocks == "sorted" else np.arange(len(y)), 50)
    mass = np.array([leverage[rows].sum() if sampling == "leverage" else 1 for rows in members])
    plan, _ = read_hdf5(tmp_path / "run" / "plan.h5", "plan")
    weights = np.zeros(len(y))
    for block, count in zip(plan["blocks"], plan["counts"], strict=True):
        weights[members[block]] = count / (plan["counts"].sum() * mass[block] / mass.sum())
    assert len(plan["blocks"]) == 20 and (plan["counts"].max() == 1) == unweighted
    peer = LogisticRegression(C=1 / (0.01 * len(y)), solver="newton-cholesky", tol=1e-13)
    peer.fit(X, y, sample_weight=weights)
    assert relative_error(theta_of(model), np.append(peer.coef_, peer.intercept_)) < 1e-7


def test_partition_weights_fall_on_runs_of_input_rows(tmp_path, small_shards):
    X, y = make_problem()
    (tmp_path / "weights").write_text("4\n0\n0.5\n")
    dataset = prepare_arrays(X, y, tmp_path / "set", shuffle=False)
    model = fit(dataset, Settings(partition_weights=tmp_path / "weights", l2=0.1, tol=1e-10))
    weights = np.repeat([4, 0, 0.5], 200)
    peer = Ridge(0.1 * weights.sum()).fit(X, y, sample_weight=weights)
    assert relative_error(theta_of(model), np.append(peer.coef_, peer.intercept_)) < 1e-8


def test_partition_weights_on_shuffled_rows_get_a_warning(regression, tmp_path, capsys):
    np.save(tmp_path / "weights.npy", [1, 2, 3])
    fit(regression, Settings(partition_weights=tmp_path / "weights.npy"))
    assert "shuffle=False" in capsys.readouterr().err
    with pytest.raises(InputError, match=r"3 weights.*4 blocks"):
        fit(regression, Settings(partition_weights=tmp_path / "weights.npy", partitions=4))


@pytest.mark.parametrize(
    "content",
    [
        b"1\n0.5\n2",
        b"\xef\xbb\xbf# by source\r\n 1 \r\n\r\n.5\r\n2e0\r\n",
        "1\t0.5\t2".encode("utf-16"),
        b"1, 0.5, 2\n",
        b'"1";"0.5";"2"',
    ],
)
def test_weight_files_as_people_write_them(tmp_path, content):
    (tmp_path / "weights").write_bytes(content)
    assert read_partition_weights(tmp_path / "weights").tolist() == [1, 0.5, 2]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("1\n0,5\n", "line 2 has '0,5'"),
        ("1;0,5", "0,5"),
        ("1\n-2", "weight 2 is -2"),
        ("nan", "finite"),
        ("1\n#DIV/0!\n2", "line 2 has '#DIV/0!'"),
        ("0 0", "no weight above zero"),
        ("", "no weight above zero"),
    ],
)
def test_bad_weight_files(tmp_path, content, words):
    (tmp_path / "weights").write_text(content)
    with pytest.raises(InputError, match=words):
        read_partition_weights(tmp_path / "weights")


@pytest.mark.slow
def test_sorted_leverage_blocks_beat_uniform_sampling_on_heavy_tails(tmp_path):
    variants, excess = [{}, {"sampling": "uniform", "blocks": "shuffled"}], []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((4000, 20)) / np.sqrt(rng.chisquare(2, (4000, 1)) / 2)
        y = X @ rng.standard_normal(20) + rng.standard_normal(4000)
        least = np.linalg.lstsq(np.column_stack([X, np.ones(4000)]), y, rcond=None)[1][0]
        dataset = prepare_arrays(X, y, tmp_path / "set", seed=seed, overwrite=True)
        models = [fit(dataset, Settings(rho=10, seed=seed, tol=1e-9, **v)) for v in variants]
        excess.append([np.square(model.predict(X) - y).sum() / least - 1 for model in models])
    by_leverage, uniform = np.median(excess, axis=0)
    assert by_leverage < uniform / 3
