"""Users' coefficients, predistorters and methods: verified, committed, or refused with no harm."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import testbed
from testbed.cli.app import run
from testbed.store.state import State
from tests.session.arrays import opened

EXAMPLES = Path(__file__).parents[2] / "examples"


class Solver(testbed.Method):
    name = "<b>mine</b>"

    def __init__(self, spoil=lambda c: c):
        self.spoil = spoil

    def reciprocity(self, links, reference):
        return self.spoil(3j * testbed.estimate_reciprocity(links.gain, "gmm", reference))


class Linear(testbed.Method):
    def __init__(self, make):
        self.predistorter = make


def post_inverse(x, y, limit):
    used = np.abs(y) <= limit
    basis = y[used, None] * np.abs(y[used, None]) ** (2 * np.arange(5))
    return testbed.Predistorter.from_polynomial(np.linalg.lstsq(basis, x[used])[0], limit)


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with opened(tmp_path_factory.mktemp("state"), 2, 1, 1) as array:
        array.calibrate()
        yield array


@pytest.fixture
def unharmed(shared):
    """An array on the air, which the test must leave muted and with the same valid calibration."""
    before = shared.calibration
    shared.transmit(np.full((4, 64), 0.1))
    yield shared
    assert shared.simulation.unmuted() == []
    assert (shared.calibration.id, shared.calibration.stale) == (before.id, "")
    assert testbed.load_calibration(shared._session.state.folder).id == before.id


@pytest.mark.parametrize("channels", [(1, 1), (2,), (1, 1, 2)])
@pytest.mark.parametrize("antenna", [0, 1])
def test_one_antenna_turned_by_17_degrees_is_measured_and_refused(channels, antenna, tmp_path):
    with opened(tmp_path, *channels, bench="ordinary") as array:
        ours = array.calibrate()
        turn = np.where(np.arange(ours.antennas) == antenna, np.exp(1j * np.radians(17)), 1)
        turned = ours.with_reciprocity(ours.reciprocity * turn)
        figures = array.verify(turned)
        assert (figures["outcome"], len(State(tmp_path).history.summaries(9))) == ("failed", 1)
        assert figures["worst_reciprocity_error"]["estimate_db"] == pytest.approx(-10.6, abs=0.5)
        with pytest.raises(testbed.TestbedError, match="reciprocity error is -10"):
            array.commit(turned)
        assert (State(tmp_path).ids(), array.calibration.stale) == ([1], "")
        assert array.commit(ours.with_reciprocity(2j * ours.reciprocity, name="scaled")).id == 2
        assert array.calibration.method == array.report["method"] == "default+scaled"
        array.transmit(np.full((ours.antennas, 64), 0.1))


def test_verify_gives_the_true_figures_of_a_weaker_predistorter_and_commit_takes_it(tmp_path):
    with opened(tmp_path, 1, 1, 1, amplifier="cubic") as array:
        mine = array.calibrate().with_predistorter(1, lambda x: 1.2 * x * (1 + 0.3 * abs(x) ** 2))
        figures, truth = array.verify(mine)["antennas"][1], array.simulation.judge(mine)
        assert -50 < truth.nmse_db[1] < -30
        assert figures["nmse_after"]["estimate_db"] == pytest.approx(truth.nmse_db[1], abs=1.5)
        assert figures["aclr_after"]["estimate_db"] == pytest.approx(truth.aclr_db[1], abs=1.5)
        assert abs(figures["power_change_db"]) < 0.2
        committed = array.commit(mine)
        assert array.simulation.judge(committed).worst_reciprocity_error_db < -30
    committed.save(tmp_path / "mine.npz")
    x = np.full((3, 8), 0.3)
    np.testing.assert_array_equal(
        testbed.load_calibration(tmp_path / "mine.npz").apply(x), mine.apply(x)
    )


def test_new_coefficients_revive_a_calibration_after_a_reboot(tmp_path):
    with opened(tmp_path, 1, 1) as array:
        old = array.calibrate()
        array.simulation.inject("reboot", board=1)
        c = testbed.estimate_reciprocity(array.links().gain)
        assert "rebooted" in array.calibration.stale
        assert array.verify(old)["outcome"] == "failed"
        new = array.commit(array.calibration.with_reciprocity(c))
        assert array.simulation.judge(new).worst_reciprocity_error_db < -45
    assert testbed.load_calibration(tmp_path).stale == ""


@pytest.mark.filterwarnings("ignore:calibrated in part")
@pytest.mark.parametrize("shared_reference", [True, False])
def test_a_users_solver_calibrates_and_the_history_names_it(shared_reference, tmp_path, capsys):
    with opened(tmp_path, 2, 2, 1, shared_reference=shared_reference) as array:
        mine = array.calibrate(method=Solver(lambda c: c * [1, 1.01, 1, 1, 1]))
        truth = array.simulation.judge(mine)
    assert truth.reciprocity_error_db[1] == pytest.approx(-40, abs=1.5)
    assert len(mine.coherent_groups) == (1 if shared_reference else 3)
    assert run(["history", "--state", str(tmp_path)]) == 0
    assert "<b>mine</b>" in capsys.readouterr().out


@pytest.mark.parametrize("sim", [{"shared_reference": False}, {"separate_antennas": True}])
def test_a_solver_that_had_nothing_to_solve_gets_no_credit(sim, tmp_path):
    settings = {"separate_antennas": sim.get("separate_antennas", False)}
    with opened(tmp_path, 1, 1, calibration=settings, **sim) as array:
        with pytest.warns(UserWarning, match="was not used|in part") as told:
            assert array.calibrate(method=Solver(lambda c: 1 / 0)).method == "default"
        assert "was not used" in str(told[0].message)
        assert array.report["method"] == "default"


def test_an_update_of_a_users_coefficients_shows_in_the_methods_name(tmp_path):
    with opened(tmp_path, 1, 1) as array:
        ours, session = array.calibrate(), array._session
        array.commit(ours.with_reciprocity(ours.reciprocity * [1, 1.02], name="alice"))
        assert session.update(session.check()[1].residual).method == "default+alice+update"


def test_commit_warns_of_a_predistorter_that_is_worse_than_none(tmp_path):
    with opened(tmp_path, 1, 1, limits={"max_reciprocity_error_db": -20}) as array:
        mine = array.calibrate().with_predistorter(0, lambda x: x * (1 - 0.2 * abs(x) ** 2))
        with pytest.warns(UserWarning, match="makes antenna 0 less linear"):
            array.commit(mine)
        with pytest.raises(testbed.TestbedError, match="cannot write"):
            mine.save(tmp_path)


def test_a_refusal_on_one_board_names_the_leakage_that_may_have_caused_it(tmp_path):
    with opened(tmp_path, 2, bench="ordinary") as array:
        ours = array.calibrate()
        figures = array.verify(ours.with_reciprocity(ours.reciprocity * [1, 1.04]))
    assert "leakage or crosstalk within a board may bias" in figures["reason"]


def test_a_named_method_need_not_beat_the_active_calibration(tmp_path):
    with opened(tmp_path, 1, 1) as array:
        array.calibrate()
        assert array.calibrate(method="paper").method == "paper"
        array.transmit(np.full((2, 64), 0.1))
        mine = array.calibrate(method=Linear(post_inverse))
        assert (mine.method, mine.id) == ("Linear", 3)
        assert array.simulation.judge(mine).worst_aclr_db > 52


@pytest.mark.parametrize(
    ("method", "words"),
    [
        ("best", "not 'best'"),
        (Solver, "instance"),
        (testbed.Method(), "defines `predistorter`"),
        (Solver(lambda c: 1 / 0), "ZeroDivisionError"),
        (Solver(lambda c: None), r"shape \(4,\), not None"),
        (Solver(lambda c: c * np.nan), "must be finite"),
        (Solver(lambda c: c.conj()), "reciprocity error"),
        (Linear(lambda x, y, limit: 7), "a function or"),
        (Linear(lambda x, y, limit: np.zeros_like), "gain for small signals"),
        (Linear(lambda x, y, limit: lambda v: v * (1 - abs(v) ** 2)), "less linear"),
    ],
)
def test_a_method_that_raises_or_returns_nonsense_does_no_harm(unharmed, method, words):
    with pytest.raises(testbed.TestbedError, match=words):
        unharmed.calibrate(method=method)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda cal: cal.reciprocity, "takes a Calibration"),
        (lambda cal: replace(cal, sample_rate_hz=1e6), "sample rate"),
        (lambda cal: replace(cal, boards=cal.boards[:2]), "different boards"),
        (lambda cal: cal.with_predistorter(2, lambda x: x * (1 - abs(x) ** 2)), "antenna 2: its"),
    ],
)
def test_a_calibration_that_does_not_fit_is_not_committed(unharmed, make, words):
    with pytest.raises(testbed.TestbedError, match=words):
        unharmed.commit(make(unharmed.calibration))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda cal: cal.with_reciprocity(np.ones(3)), r"shape \(4,\)"),
        (lambda cal: cal.with_reciprocity([1, np.nan, 1, 1]), "antenna 1"),
        (lambda cal: cal.with_reciprocity([0, 1, 1, 1]), "antenna 0"),
        (lambda cal: cal.with_reciprocity("abcd"), "numbers"),
        (lambda cal: cal.with_reciprocity(np.ones(4), name="paper"), "name"),
        (lambda cal: cal.with_predistorter(4, np.positive), "0 to 3"),
        (lambda cal: cal.with_predistorter(0, lambda x: x + 0.1 * np.roll(x, 1)), "memory"),
        (lambda cal: cal.with_predistorter(0, lambda x: x * np.nan), "finite"),
        (lambda cal: cal.with_predistorter(0, lambda x: x[1:]), "one finite sample for each"),
        (lambda cal: testbed.Predistorter.from_polynomial([[1], [1]], 0.5, [0, 999]), "256"),
        (lambda cal: testbed.Predistorter.from_polynomial([1], -1), "limit"),
    ],
)
def test_bad_coefficients_and_predistorters_are_refused_at_once(shared, change, words):
    with pytest.raises(testbed.InputError, match=words):
        change(shared.calibration)


def test_a_memory_polynomial_is_applied_as_its_equation_says(shared):
    a, delays = np.array([[1, 0.2 + 0.1j], [0.05j, -0.1]]), [0, -2]
    lut = testbed.Predistorter.from_polynomial(a, 0.5, delays)
    rng = np.random.default_rng(0)
    x = 0.4 * rng.random(64) * np.exp(7j * rng.random(64))
    wanted = sum(np.roll(x * (p + q * abs(x) ** 2), d) for (p, q), d in zip(a, delays, strict=True))
    np.testing.assert_allclose(lut(x), wanted, atol=1e-6)


@pytest.mark.parametrize("name", ["own_solver", "own_predistorter"])
def test_the_examples_run(name):
    command = [sys.executable, "-W", "error::UserWarning", EXAMPLES / f"{name}.py"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "failed" not in done.stdout
    assert "mine, as a method" in done.stdout
