"""What released programs rely on. A later release may add to it, and nothing else."""

import inspect

import numpy as np
import pytest

import gpumaxconv as gmc
from gpumaxconv._cli.main import main

CONVOLUTION = "a, b, /, mode='full', *, semiring='max-times', axes=None"
VITERBI = "prior, likelihood, transition, /, *, observations=None, log=False, normalize=False, method='auto'"
SETTINGS = "*, backend=<unchanged>, workers=<unchanged>, max_memory=<unchanged>, progress=<unchanged>"
SIGNATURES = {
    gmc.maxconvolve: f"{CONVOLUTION}, method='auto', rtol=0.0, atol=0.0",
    gmc.explain: f"{CONVOLUTION}, method='auto', rtol=0.0, atol=0.0",
    gmc.argmaxconvolve: f"{CONVOLUTION}, method='auto'",
    gmc.maxconvolve_bounds: f"{CONVOLUTION}, p_max=512",
    gmc.maxdeconvolve: "c, b, /, *, semiring='max-times', axes=None, method='auto'",
    gmc.PNorm: "p",
    gmc.Piecewise: "p_max=None, affine=True",
    gmc.Projection: "p_max=512, order=2, affine=True",
    gmc.viterbi: f"{VITERBI}, lengths=None",
    gmc.max_marginals: f"{VITERBI}, lengths=None",
    gmc.ConvolutionTree: "factors, /, *, semiring='max-times', limit=None, method='auto'",
    gmc.ConvolutionTree.assignment: "self, total",
    gmc.ConvolutionTree.max_marginals: "self, evidence, *, normalize=False",
    gmc.ndimage.rolling_ball: "image, *, radius=100, kernel=None, nansafe=False, workers=None",
    gmc.set_config: SETTINGS,
    gmc.config_context: SETTINGS,
    gmc.get_config: "",
    gmc.show_config: "",
}
FLAGS = {
    "demo": "",
    "check": "--quick",
    "convolve": "-o --output --mode --semiring --axes --method --rtol --atol --p --p-max --order --no-affine "
    "--backend --workers --max-memory --progress --no-progress",
}


@pytest.mark.parametrize("function", SIGNATURES, ids=lambda function: function.__qualname__)
def test_signatures(function):
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    assert str(inspect.Signature(bare))[1:].startswith(SIGNATURES[function])


def test_result_fields():
    assert gmc.argmaxconvolve([1], [1])._fields == ("values", "indices")
    assert gmc.maxconvolve_bounds([1], [1])._fields == ("lower", "upper")
    assert gmc.viterbi([1], [[1]], [1])._fields == ("path", "log_prob")
    plan = gmc.explain([1, 2], [1])
    assert [type(getattr(plan, name)) for name in ("method", "backend", "reason", "pairs", "memory")] == [
        str,
        str,
        str,
        int,
        int,
    ]
    assert gmc.get_config().keys() >= {"backend", "workers", "max_memory", "progress"}
    assert (issubclass(gmc.InfeasibleError, ValueError), type(gmc.__version__)) == (True, str)


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command, capsys):
    with pytest.raises(SystemExit) as stop:
        main([command, "--help"])
    assert stop.value.code == 0
    assert set(capsys.readouterr().out.replace(",", " ").split()) >= set(FLAGS[command].split())


def test_exit_codes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", [1, 2])
    for name in "out.npy", "out", "out.bin", "run.v2":
        assert (main(["convolve", "a.npy", "a.npy", "-o", name]), np.load(name).tolist()) == (0, [1, 2, 4])
    assert main(["convolve", "a.npy", "missing.npy", "-o", "out.npy"]) == 1
    for arguments, code in (["--version"], 0), (["convolve"], 2):
        with pytest.raises(SystemExit) as stop:
            main(arguments)
        assert stop.value.code == code

    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr("gpumaxconv._cli.convolve.map_input", interrupt)
    assert main(["convolve", "a.npy", "a.npy", "-o", "out.npy"]) == 130
