import pytest

from tests.models.decoder.checkpoints import save_model


@pytest.fixture(scope="session")
def saved(tmp_path_factory):
    """Gives the folder and the Transformers model of a kind. Tests must not change either."""
    made = {}

    def get(kind):
        if kind not in made:
            folder = tmp_path_factory.mktemp(kind)
            made[kind] = folder, save_model(folder, kind)
        return made[kind]

    return get
