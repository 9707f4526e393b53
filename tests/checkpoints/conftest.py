import shutil

import pytest


@pytest.fixture
def copy(saved, tmp_path):
    return lambda kind: shutil.copytree(saved(kind)[0], tmp_path / kind)


@pytest.fixture(scope="session")
def quantized(tmp_path_factory):
    """Gives the folder, the twin and the quantised modules of a layout. Tests must change none."""
    from tests.quantized_models import save_quantized

    made = {}

    def get(layout):
        if layout not in made:
            folder = tmp_path_factory.mktemp("quantized")
            made[layout] = folder, *save_quantized(folder, layout)
        return made[layout]

    return get


@pytest.fixture
def quantized_copy(quantized, tmp_path):
    return lambda layout: shutil.copytree(quantized(layout)[0], tmp_path / "copy")
