import json
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from recorded import R_CASES, assert_matches, cases
from scipy import stats

import pomp_models as pm
import sbi_meta as sbi
from sbi_meta.cli import main

OIL = pm.data_path("oil_returns.csv")
GAMMA = R_CASES / "gamma_poisson.csv"


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(line, status=0):
        paths = {"OIL": OIL, "GAMMA": GAMMA}
        found = main([str(paths.get(word, word)) for word in shlex.split(line)])
        output = capsys.readouterr()
        assert found == status, output.err
        if status:
            assert not output.out and "Traceback" not in output.err
            return output.err
        return (
            json.loads(output.out, parse_constant=pytest.fail) if "--json" in line else output.out
        )

    return call


def test_the_oil_interval_agrees_with_rs_within_simulation_error(cli):
    line = (
        "infer volatility OIL --vary kappa=0.95:0.998 --set mu=0.3 tau=0.45 "
        "--particles 100 --points 100 --json"
    )
    tables = [cli(f"{line} --seed {seed}")["confidence_interval"] for seed in range(8)]
    ends = np.array([table["lb"] + table["ub"] for table in tables])
    spread = ends.std(axis=0, ddof=1)
    assert (spread < 0.15).all()
    assert (
        np.abs(ends.mean(axis=0) - [4.63, 5.66]) < stats.t(7).isf(0.001) * spread * np.sqrt(9 / 8)
    ).all()


@pytest.mark.parametrize("index", [0, 3, 11, 14, 29, 54, 98, 103, 104])
def test_json_holds_rs_results(cli, index):
    case = cases(R_CASES)[index]
    arguments, expected = dict(case["arguments"]), dict(case["result"])
    line = f"{case['call']} {shlex.quote(str(R_CASES / case['input']))} --json"
    nulls = arguments.pop("null.value", None)
    if isinstance(nulls, dict):
        nulls = [np.concatenate([np.ravel(x) for x in nulls.values()]).tolist()]
        del expected["pvalue_numerical_error_size"]
        pvalue = expected.pop("Hypothesis_Tests")[0]["pvalue"]
    if nulls:
        line += " --null " + " ".join(",".join(map(repr, row)) for row in nulls)
    for name, value in arguments.items():
        flag = {"K1_est_method": "k1-method", "autoAdjust": "auto-adjust"}.get(
            name, name.replace("_", "-")
        )
        line += f" --{flag} " + ("" if value is True else " ".join(map(str, np.ravel(value))))
    found = cli(line)
    assert_matches(found, expected)
    if arguments.get("test") == "moments":
        assert found["Hypothesis_Tests"]["pvalue"] == pytest.approx([pvalue], abs=0.04)


def test_simulate_then_ci_equals_infer_and_the_python_calls(cli, tmp_path):
    model = "volatility OIL --vary tau=0.3:0.8 --set kappa=0.99 --particles 20 --points 20 --seed 3"
    assert cli(f"simulate {model} -o runs.csv --plot runs.png --json")["pieces"] == 2263
    assert cli("ci runs.csv --level 0.9 --json") == cli(f"infer {model} --level 0.9 --json")
    assert cli("design runs.csv --points 2 --json") == sbi.opt_design(
        sbi.read("runs.csv"), size=2
    ).to_dict() | {"refgap": cli("design runs.csv --json")["refgap"]}
    assert "Rejected at 5%: row 2" in cli("ht runs.csv --null tau=-0.7 tau=-3e0 --plot ht.svg")
    assert (tmp_path / "runs.png").read_bytes()[1:4] == b"PNG" and (tmp_path / "ht.svg").exists()


OWN = """
import numpy as np
import pomp_models as pm
print("loading")

def build(y):
    return pm.normal_normal(y)

model = build(np.linspace(-50, 50, 40))

def simulator(params, rng):
    return -0.5 * (np.linspace(-1, 1, 40) + params["shift"] - params["a"]) ** 2
"""


def test_own_models_factories_and_simulators_in_a_file(cli, tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    np.savetxt("y.txt", np.linspace(-50, 50, 40), fmt="%.17g")
    search = "--vary theta --budget 100 --seed 1 --json"
    assert (
        cli(f"infer own.py:model {search}")
        == cli(f"infer own.py:build y.txt {search}")
        == cli(f"infer normal-normal y.txt {search}")
    )
    found = cli(
        "infer own.py:simulator --vary a --set a=0 shift=7 --budget 60 --extend 20 -o "
        "runs.npz --workers 2 --json"
    )
    assert found["estimate"]["a"] == pytest.approx(7) and sbi.read("runs.npz").ll.shape == (40, 80)


@pytest.mark.slow
def test_measles_by_town(cli):
    cli("simulate measles Mold --vary R0=20:25 --points 2 --particles 20 -o runs.npz")
    assert sbi.read("runs.npz").labels == ("log(R0)",)


def test_a_failing_command_keeps_the_finished_work(cli, tmp_path):
    (tmp_path / "sim.py").write_text(
        "import sys\nif sys.argv[1] == '3': sys.exit('boom')\nprint(1, 2)"
    )
    command = shlex.quote(shlex.join([sys.executable, "-S", "sim.py", "{a}"]))
    error = cli(f"simulate --command {command} --vary a=1:3 --points 3 --workers 1 -o runs.npz", 2)
    assert "boom" in error and "a=3" in error and not (tmp_path / "runs.npz").exists()
    assert sbi.read(error.split("saved in ")[1].strip()).ll.shape == (2, 2)


@pytest.mark.slow
def test_a_scheduler_and_a_checkpoint_change_no_number(cli):
    from distributed import LocalCluster

    line = "infer volatility OIL --vary tau=0.3:0.8 --particles 10 --points 12 --seed 1 --json"
    with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        remote = cli(f"{line} --scheduler {cluster.scheduler_address} --checkpoint log")
    assert remote == cli(line) == cli(f"{line} --checkpoint log")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("infer volatilty OIL --vary kappa", "did you mean 'volatility'"),
        ("infer volatility OIL --vary kapa", "did you mean 'kappa'"),
        ("infer volatility OIL --vary kappa=0.9:1.1", "kappa is 1.1"),
        ("infer volatility OIL --vary kappa=0.9:0.5", "LOW below HIGH"),
        ("infer volatility OIL --vary kappa --set tau=-1", "tau is -1"),
        ("infer volatility OIL --vary kappa --set tau=0,5", "decimal point"),
        ("infer volatility OIL --vary kappa --budget 10", "least that would do"),
        ("infer volatility OIL --vary kappa --level 95", "level is"),
        ("infer volatility OIL --vary kappa --auto-adjust", "does not go with a search"),
        ("infer volatility OIL --vary kappa --plot fit.doc", ".png"),
        ("infer volatility --vary kappa", "needs DATA"),
        ("infer volatility absent.csv --vary kappa", "absent.csv"),
        ("infer absent.py:model --vary kappa", "file.py:object"),
        ("simulate volatility OIL --vary kappa=0.5:0.9 -o no/folder.npz", "cannot be written"),
        ("simulate volatility OIL --vary kappa -o runs.npz", "NAME=LOW:HIGH"),
        ("ht GAMMA --null 1,x", "'x'"),
        ("ht GAMMA", "--null"),
        ("ci GAMMA --case idd", "did you mean 'iid'"),
        ("ci GAMMA --lev 0.9", "unrecognized"),
    ],
)
def test_bad_input_exits_2_with_one_message_and_no_files(cli, tmp_path, line, message):
    assert message in cli(line, 2)
    assert not list(tmp_path.iterdir())


def test_ci_loads_no_heavy_library():
    code = (
        "import sys; from sbi_meta.cli import main; main(['ci', sys.argv[1]]);"
        "heavy = "
        "{'numba', 'pandas', 'matplotlib', 'statsmodels', 'sklearn', 'torch', 'scipy.stats'};"
        "sys.exit(', '.join(heavy & set(sys.modules)) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", code, GAMMA], capture_output=True, text=True)
    assert done.returncode == 0 and "Confidence intervals" in done.stdout, done.stderr


SHARES = """
import numpy as np
def f(params, rng):
    assert abs(params["a"] + params["b"] + params["c"] - 1) < 1e-12 and -1 < params["r"] < 1
    return np.log([params["a"], params["b"], params["c"]]) - params["r"] ** 2
f.case = "iid"
"""


@pytest.mark.parametrize("bounds", ["-1:1", "-1,1", "(-1,1)", "logit[-1,1]"])
def test_bounds_and_a_simplex_are_declared_and_kept(cli, tmp_path, bounds):
    (tmp_path / "shares.py").write_text(SHARES)
    ranges = {"a": (0.1, 0.4), "b": (0.2, 0.6), "c": (0.2, 0.4), "r": (-0.9, 0.5)}
    vary = " ".join(f"{name}={low}:{high}" for name, (low, high) in ranges.items())
    cli(f"simulate shares.py:f --vary {vary} --transform a,b,c=simplex r={bounds} -o s.csv")
    s = sbi.read("s.csv")
    assert s.labels[-1] == "logit[-1,1](r)" and s.ll.shape == (3, 400) and s.case == "iid"
    for name, (low, high) in ranges.items():
        assert low <= s.design[name].min() < low + 0.03 < high - 0.03 < s.design[name].max() <= high


def test_the_case_defaults_to_the_stored_one(cli):
    s = sbi.read(GAMMA)
    sbi.simll(s.ll, s.params, case="iid").save("iid.npz")
    default, iid, stationary = (
        cli(f"ci iid.npz --json {case}") for case in ("", "--case iid", "--case stationary")
    )
    assert default == iid != stationary


TIMED = """
import numpy as np
def plain(y):
    return lambda params, rng: np.nan_to_num(y, nan=-1)
def timed(y, times, dates=None):
    return lambda params, rng: [*times, *(dates - dates[0]) / np.timedelta64(1, "D")]
"""


def test_a_users_function_gets_the_times_if_it_asks_for_them(cli, tmp_path):
    (tmp_path / "own.py").write_text(TIMED)
    (tmp_path / "y.csv").write_text(
        "town,week,y\nA,2020-W52,5\nB,2020-W52,1\nA,2021-W01,9\nA,2021-W02,4\n"
    )

    def received(arguments):
        cli(f"simulate own.py:{arguments} --vary a=0:1 --points 1 -o s.npz")
        return sbi.read("s.npz").ll.ravel().tolist()

    assert received("plain y.csv --unit A") == [5, -1, 9, 4]
    assert received("timed y.csv --unit A") == [1, 2, 3, 4, 0, 7, 14, 21]
    assert received("timed y.csv --unit A --gaps close") == [1, 3, 4, 0, 14, 21]
    assert "--unit" in cli("simulate own.py:plain y.csv --vary a=0:1 -o s.npz", 2)


def test_a_long_table_is_fitted_as_a_panel(cli, tmp_path):
    y = {"A": [0.5, -1.0, 0.2], "B": [2.0, -3.0, 1.0]}
    rows = [f"2020-W0{k + 1},{unit},{y[unit][k]}\n" for k in range(3) for unit in y]
    (tmp_path / "y.csv").write_text("week,town,y\n" + "".join(rows))
    line = "simulate volatility y.csv --vary mu=-1:1 --points 4 --seed 1 -o s.npz"
    cli(f"{line} --panel --specific mu")
    s, panel = sbi.read("s.npz"), pm.Panel({u: pm.stochastic_volatility(y[u]) for u in y}, "mu")
    assert s.names == ("mu[A]", "mu[B]")
    expected = sbi.simulate_loglik(pm.loglik_simulator(panel), s.design, rng=1)
    np.testing.assert_array_equal(s.ll, expected.ll)
    assert "--panel" in cli(line, 2) and "--panel" in cli(f"{line} --specific mu", 2)
    line = "infer volatility y.csv --vary mu --panel --specific mu --intervals mu"
    cli(f"{line} --budget 300 --save-fit fit.npz")
    assert set(sbi.read_fit("fit.npz").estimate) == {"mu[A]", "mu[B]"}


def test_prices_given_as_returns_are_doubted(cli):
    prices = Path(__file__).parents[1] / "io" / "published" / "yfinance.csv"
    line = f"infer volatility {shlex.quote(str(prices))} --column Close --seed 1 --json"
    for vary in "mu=3:6 --points 30", "mu --budget 100":
        assert "look like prices" in str(cli(f"{line} --vary {vary}")["doubts"])


def test_consett_has_its_own_data_or_takes_a_file(cli):
    line = "--vary beta=3:4 --points 2 --particles 50 --seed 1 -o"
    cli(f"simulate consett {line} own.npz")
    cli(f"simulate consett {shlex.quote(str(pm.data_path('consett.csv')))} {line} read.npz")
    np.testing.assert_array_equal(sbi.read("own.npz").ll, sbi.read("read.npz").ll)
    assert "Leave DATA out" in cli(f"simulate cholera OIL {line} s.npz", 2)
