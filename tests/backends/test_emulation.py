"""The stand-in for CuPy can fail."""

import numpy as np
import pytest

from gpumaxconv._backends.cuda import kernels


def test_wrong_arguments_are_caught(emulated):
    launch, logs = kernels.Launcher(emulated), emulated.zeros((1, 8))
    right = [logs, 2.0, emulated.empty((1, 8)), emulated.empty(1), 1, 8, 1]
    launch.over("powers", 1, *right)
    assert right[3].item() == 8
    for position, wrong in [
        (1, 2),
        (4, np.int32(1)),
        (0, logs.astype("float32")),
        (0, logs[:, ::2]),
        (0, np.zeros(8)),
        (1, logs.sum()),
    ]:
        with pytest.raises(TypeError, match=f"argument {position}"):
            launch.over("powers", 1, *right[:position], wrong, *right[position + 1 :])
    with pytest.raises(TypeError, match="takes 7 arguments"):
        launch.over("powers", 1, *right[:-1])
    with pytest.raises(ValueError, match="invalid launch"):
        launch("powers", (1, 65536), (1,), *right)


def test_the_stand_in_is_strict(emulated):
    x = emulated.zeros(3)
    for misuse in (
        np.asarray,
        np.exp,
        lambda x: x + np.zeros(3),
        lambda x: x.max(initial=0),
        lambda x: range(x.argmax()),
    ):
        with pytest.raises(TypeError):
            misuse(x)
