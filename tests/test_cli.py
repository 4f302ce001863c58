import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sparkmm
from sparkmm.cli import commands, main
from tests.support import assert_close, distance, jobs_run, punched, skewed

ROOT = Path(__file__).parents[1]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        try:
            found = main(line.split())
        except SystemExit as stop:
            found = stop.code
        out, err = capsys.readouterr()
        assert found == status, err
        assert not (out if status else err)
        return err if status else json.loads(out) if "--json" in line else out

    return run


@pytest.fixture
def x(tmp_path, rng):
    x = skewed(rng, 2000, 6)
    np.save(tmp_path / "x.npy", x)
    return x


def test_a_run_says_what_it_read_and_did_and_how_well(run, x):
    lines = run("gram x.npy --method dkm --samples 200 --repetitions 3 --seed 4 --check -o g.npy").splitlines()
    assert [line.split()[0] for line in lines] == ["read", "method", "error", "checked", "wrote", "engine", "took"]
    assert "2,000 x 6, dense float64" in lines[0]
    assert "200 samples, best of 3 repetitions" in lines[1]
    assert "within the bound" in lines[3]
    assert_close(np.load("g.npy"), sparkmm.gram(x, method="dkm", samples=200, repetitions=3, rng=4))


def test_prepare_then_query_as_json(run, x):
    run("prepare x.npy -o store")
    assert "4,000 x 6" in run("prepare x.npy -o store --append")
    facts = run("gram store --method hybrid --rtol 0.02 --seed 1 --json")
    assert (facts["method"], facts["shape"], facts["inputs"][0]["shape"]) == ("hybrid", [6, 6], [4000, 6])
    assert distance(facts["values"], 2 * x.T @ x) < facts["error_bound"]
    assert facts["relative_error_bound"] <= 0.02


def test_transposes_and_flags_for_one_operand(run, x):
    np.save("w.npy", x[:3])
    run("multiply x.npy w.npy --transpose-b --shape-b 3x6 -o p.parquet")
    assert_close(sparkmm.read("p.parquet"), x @ x[:3].T)
    assert "shape says 3 x 6" in run("multiply x.npy w.npy --transpose-b --shape 3x6", 1)


def test_a_dry_run_explains_and_writes_nothing(run, x):
    assert "because   sampling cannot win" in run("gram x.npy --dry-run -o g.npy")
    assert run("gram x.npy --dry-run --samples 50 --json")["plan"]["method"] == "hybrid"
    assert not os.path.exists("g.npy")


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("gram x.npy --rtol 2", 2, "rtol must be a fraction"),
        ("gram x.npy --rtol 0.1 --eps 0.1", 2, "not allowed with"),
        ("gram x.npy --repetitions many", 2, "repetitions"),
        ("gram x.npy -o g.xlsx", 2, "which format"),
        ("gram x.npy --row id", 2, "row does not apply"),
        ("gram x.npy -o x.npy", 1, "--overwrite"),
        ("gram x.npy -o x.npy/g.npy", 1, "Cannot write"),
        ("svd x.npy -k 7", 2, "only 6 singular values"),
        ("sketch x.npy -o x.sketch", 2, "--size"),
        ("select x.npy --size 5 -o x.mtx", 2, "are a table"),
        ("gram absent.npy", 1, "no file or folder absent.npy"),
        ("multiply x.npy x.npy", 1, "--transpose-a"),
    ],
)
def test_a_mistake_gets_a_message_and_a_status_before_any_job(sc, run, x, line, status, message):
    with jobs_run(sc) as ran:
        assert message in run(line, status)
    assert not ran


@pytest.mark.parametrize(
    ("command", "name"), [("covariance",) * 2, ("correlation",) * 2, ("cosine", "cosine_similarity")]
)
def test_column_statistics(run, x, command, name):
    assert run(f"{command} x.npy --method hybrid --samples 200 --seed 1 --check -o c.npy --json")["within_bound"]
    assert_close(np.load("c.npy"), getattr(sparkmm, name)(x, method="hybrid", samples=200, rng=1))
    assert run(f"{command} x.npy --dry-run --json")["plan"]["shape"] == [6, 6]


def test_an_undefined_correlation_is_null_in_json(run):
    np.save("c.npy", [[1, 2], [3, 2]])
    assert run("correlation c.npy --json")["values"] == [[1, None], [None, None]]


def test_svd_and_pca_write_a_folder_of_factors(run, x):
    facts = run("svd x.npy -k 2 -o out --json")
    U, s, Vt = (sparkmm.read(f"out/{name}.parquet").to_numpy() for name in ("U", "s", "Vt"))
    assert distance(x, U * s.T @ Vt) == pytest.approx(facts["residual"])
    assert "--overwrite" in run("pca x.npy -k 2 -o out", 1)
    lines = run("pca x.npy -k 2 --method constant --samples 300,200 --check -o out --output-format npy --overwrite")
    assert [line.split()[0] for line in lines.splitlines()][1:-3] == [
        "method",
        "used",
        "values",
        "error",
        "explains",
        "residual",
        "bound",
    ]
    assert_close(np.load("out/scores.npy"), (x - np.load("out/mean.npy").T) @ np.load("out/Vt.npy").T)
    Path("out/notes.txt").touch()
    assert "holds other files" in run("svd x.npy -k 2 -o out --overwrite", 1)


def test_sketches_made_by_separate_runs_add_and_multiply(run, x):
    np.save("top.npy", x[:700])
    np.save("rest.npy", x[700:])
    run("sketch top.npy --size 500 --seed 3 -o top.sketch")
    run("sketch rest.npy --offset 700 --add top.sketch -o all.sketch")
    run("sketch x.npy --size 500 --seed 4 -o other.sketch")
    assert_close(run("gram all.sketch --json")["values"], sparkmm.gram(x, method="countsketch", samples=500, rng=3))
    assert "different seeds" in run("multiply all.sketch other.sketch --transpose-a", 1)
    for command in ("covariance", "correlation", "cosine", "norm", "svd -k 1", "pca -k 1"):
        assert "not that of the data" in run(f"{command} all.sketch", 2)


def test_select_and_norm(run, x):
    run("select x.npy --size 50 --seed 1 -o drawn.csv")
    rows, columns, values, chances = np.loadtxt("drawn.csv", delimiter=",", skiprows=1).T
    assert np.array_equal(values, x[rows.astype(int), columns.astype(int)])
    assert_close(chances, values**2 / run("norm x.npy --json")["norm"] ** 2)
    assert run("select x.npy --size 50 --seed 1 --transpose --json")["total_weight"] == pytest.approx(np.sum(x**2))
    assert run("norm x.npy --ord 2 --json")["norm"] == pytest.approx(np.linalg.norm(x, 2))


def test_every_command_that_takes_a_matrix_has_a_job():
    for command in commands._COMMANDS.keys() - {"package"}:
        (job,) = ROOT.glob(f"jobs/{command}*.py")
        assert f'main(["{command}", ' in job.read_text()
        assert job.stem not in sys.stdlib_module_names


def test_the_gram_matrix_of_glove(run, shared):
    path = shared / "data/glove/glove_6B_50d_first20000.npy"
    x = np.load(path).astype(float)
    facts = run(f"gram {path} --method dkm --rtol 0.05 --seed 1 -o g.npy --json")
    assert 0 < distance(np.load("g.npy"), x.T @ x) < facts["error_bound"] < 0.05 * np.linalg.norm(x.T @ x)


def test_gaps_ranks_scales_and_slices(run, tmp_path, rng):
    table = pd.DataFrame(punched(rng, skewed(rng, 60, 4)), [f"r{i:02}" for i in range(60)], list("abcd"))
    table.to_csv(tmp_path / "t.csv")
    assert "(--missing)" in run("correlation t.csv", status=1)
    found = run("correlation t.csv --missing unknown --kind spearman --take-rows r10..r39 --take-columns d,a --json")
    assert_close(found["values"], table.loc["r10":"r39", ["d", "a"]].corr("spearman"))
    found = run("multiply t.csv t.csv --missing zero --take-rows-a 5:7 --take-rows-b 0,3,4 --transpose-b --json")
    assert_close(found["values"], table.fillna(0)[5:7] @ table.fillna(0).iloc[[0, 3, 4]].T)
    run("pca t.csv --missing drop --scale -k 2 -o factors")
    assert_close(sparkmm.read("factors/scale.parquet").to_numpy()[:, 0], table.dropna().std(ddof=0))
    found = run("info t.csv --missing unknown --json -o summary.csv")
    assert [(x["column"], x["missing"]) for x in found["columns"]] == list(table.isna().sum().items())
    assert_close(pd.read_csv("summary.csv", index_col=0)["mean"], table.mean())


def test_qr_and_lstsq(run, x):
    run("qr x.npy -o factors --output-format npy")
    assert_close(np.load("factors/Q.npy") @ np.load("factors/R.npy"), x)
    assert "Name one" in run("info factors", status=1)
    run("qr x.npy --only-r -o r.npy")
    assert_close(np.load("r.npy"), np.load("factors/R.npy"))
    expected = np.linalg.lstsq(np.column_stack([x[:, 1:], np.ones(len(x))]), x[:, 0], rcond=None)[0]
    found = run("lstsq x.npy --target 0 --intercept --json")
    assert_close([*found["x"], found["intercept"]], expected[:, None])
    run("lstsq x.npy x.npy --take-columns-a 1: --take-columns-b 0 --intercept -o fit.csv")
    assert_close(sparkmm.read("fit.csv"), expected[:, None])
    assert "either a second file" in run("lstsq x.npy", status=2)


def test_flags_that_could_be_meant_otherwise_say_so(capsys, tmp_path, x):
    pd.DataFrame(x[:, :3], columns=["a", "0", "b"]).to_csv(path := str(tmp_path / "t.csv"), index=False)
    for line, status, message in [
        ("lstsq --target 0", 0, "--target labels=0"),
        ("gram --take-columns 0", 0, "--take-columns labels=0"),
        ("gram --take-columns a,b --missing drop", 0, "choose them with --columns"),
        ("lstsq --target b --take-columns 0:2", 1, "columns that are read and taken"),
    ]:
        assert main([*line.split(), path, "--header"]) == status
        assert message in capsys.readouterr().err
    assert main(["lstsq", path, "--header", "--target", "b", "--intercept", "-o", str(tmp_path / "fit.csv")]) == 0
    assert pd.read_csv(tmp_path / "fit.csv", index_col=0).index[-1] == "intercept"


def test_upgrade(run, tmp_path):
    shutil.copytree(ROOT / "tests/io/stores/version-1-dense", tmp_path / "store")
    assert "24 x 3" in run("upgrade store")
    assert json.loads((tmp_path / "store/manifest.json").read_text())["version"] == 4
