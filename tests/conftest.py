from pathlib import Path

import pytest
from hypothesis import settings

import d3roc
from d3roc.studies import car

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("D3ROC_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


*OLDER_SETS, BEST_SET = d3roc.instruction_sets()


@pytest.fixture(params=[*(pytest.param(n, marks=pytest.mark.slow) for n in OLDER_SETS), BEST_SET])
def isa(request):
    usual = d3roc.instruction_set()
    d3roc.set_instruction_set(request.param)
    yield request.param
    d3roc.set_instruction_set(usual)


@pytest.fixture(scope="session")
def real_logs():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real logs are not beside the project, in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def study():
    """Each mixture's training data and fitted noise, at the paper's size."""
    data = {name: car.training_data(mixture, seed=0) for name, mixture in car.MIXTURES.items()}
    return {name: (data[name], d3roc.fit_noise(data[name])) for name in data}


@pytest.fixture(scope="session")
def car_problem(study):
    return car.make_problem(study["b"][1])
