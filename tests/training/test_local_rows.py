"""`fit_arrays(..., local=True)` under a real mpirun, beside the fit of the joined rows."""

import pickle

import numpy as np
import pytest

import local_fits
from local_fits import FITS, REFUSALS, SAMPLED, TIGHT
from mpi_jobs import ULFM, Job, run_job
from support import relative_error, skip_without_ulfm, theta_of
from wgc_mpi import InputError, Settings, StoppedEarly, fit_arrays

WORDS = {case: words for case, (_, _, words) in REFUSALS.items()}
WORDS |= {"nothing": "None on every rank", "rank 0 alone": "for reading that rank 1 lacks"}
in_one_job = pytest.mark.xdist_group("local rows")


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    """By rank and by case, the model or the error."""
    folder = tmp_path_factory.mktemp("local")
    run_job(4, "-m", "mpi4py", local_fits.__file__, cwd=folder, timeout=240, check=True)
    return [pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in range(4)]


@pytest.mark.mpi
@pytest.mark.library
@in_one_job
@pytest.mark.parametrize("case", FITS)
def test_every_rank_gets_the_model_of_the_joined_rows(outcomes, case):
    make, _, settings = FITS[case]
    alone = Settings(**TIGHT | settings | {"stragglers": 0})
    expected = fit_arrays(**make(), settings=alone)
    for model in (own[case] for own in outcomes):
        assert not isinstance(model, Exception), model
        assert model.feature_names == expected.feature_names
        assert relative_error(theta_of(model), theta_of(expected)) < 1e-6
        if alone.standard_errors:
            errors = [each.coefficient_table()["std_error"] for each in (model, expected)]
            np.testing.assert_allclose(*errors, rtol=1e-6)


@pytest.mark.mpi
@pytest.mark.library
@in_one_job
@pytest.mark.parametrize("case", WORDS)
def test_every_rank_gets_the_same_error(outcomes, case):
    errors = [own[case] for own in outcomes]
    assert all(isinstance(error, InputError) for error in errors), errors
    [message] = set(map(str, errors))
    assert WORDS[case] in message


def test_without_a_communicator_the_local_rows_are_all_rows():
    rows = local_fits.dense()
    assert (fit_arrays(**rows, local=True).coef == fit_arrays(**rows).coef).all()
    with pytest.raises(InputError, match="`local` must be True or False"):
        fit_arrays(**rows, local="yes")


@pytest.mark.mpi
@pytest.mark.slow
@pytest.mark.parametrize(
    ("harm", "moment", "code", "victims", "lost"),
    [
        # With 4 workers and s = 1, ranks 1 and 3 hold no partition together.
        ("kill", "sums", "reed-solomon", "1,3", None),
        ("freeze", "sums", "reed-solomon", "1,3", None),
        ("kill", "sums", "reed-solomon", "3,4", "rank 4"),
        ("kill", "sampled", "reed-solomon", "1,3", None),
        ("kill", "sums", "staggered", "2", None),
        ("kill", "send", "staggered", "1", None),
        ("freeze", "send", "binary", "1", None),
        ("kill", "send", "binary", "3", "rank 3"),
        ("freeze", "send", "staggered", "3", "rank 3"),
        ("freeze", "open", "staggered", "2", "rank 2"),
    ],
)
def test_a_fit_goes_on_until_some_rows_are_lost(tmp_path, harm, moment, code, victims, lost):
    if harm == "kill":
        skip_without_ulfm()
    survivors = [tmp_path / f"{rank}.pickle" for rank in range(5) if str(rank) not in victims]
    flags = ULFM * (harm == "kill")
    arguments = local_fits.__file__, harm, moment, code, victims
    with Job(5, *arguments, cwd=tmp_path, launcher_flags=flags) as job:
        job.wait_until(lambda: all(path.exists() for path in survivors), timeout=60)
    alone = Settings(**TIGHT | {"stragglers": 0} | (SAMPLED if moment == "sampled" else {}))
    expected = fit_arrays(**local_fits.dense(), settings=alone)
    assert ("rebuilt the code" in job.output) == ("," in victims)
    assert ("the check of the sample lacks rows of rank 1, 3" in job.output) == (alone.rho > 1)
    for found in (pickle.loads(path.read_bytes()) for path in survivors):
        if lost:
            assert isinstance(found, StoppedEarly), found
            assert lost in str(found) and "are lost" in str(found)
        else:
            assert not isinstance(found, Exception), found
            assert relative_error(theta_of(found), theta_of(expected)) < 1e-6
