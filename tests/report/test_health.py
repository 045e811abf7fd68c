from testbed.config.procedure import Limits
from testbed.control.findings import finding
from testbed.control.report import AntennaReport, Measured, Report
from testbed.report.health import assess


def measured(antenna, nmse_db):
    nmse, aclr = Measured(db=nmse_db, at_floor=False), Measured(db=60, at_floor=True)
    return AntennaReport(antenna=antenna, nmse_after=nmse, aclr_after=aclr)


CHECK = Report(
    kind="check",
    outcome="drifted",
    findings=[finding("clipping_rx", "It clipped.", [2])],
    antennas=[
        measured(0, -45),
        measured(1, -20),
        measured(2, -45),
        AntennaReport(antenna=3, excluded="it was excluded earlier"),
        AntennaReport(antenna=4),
    ],
)


def test_each_antenna_is_judged_by_the_limits_and_keeps_its_first_reason():
    made = Report(kind="calibrate", antennas=[AntennaReport(antenna=3, excluded="it is deaf")])
    health = assess(CHECK, made, Limits())
    assert [h.condition for h in health] == ["good", "beyond", "warning", "excluded", "unmeasured"]
    assert "max_nmse_db" in health[1].why
    assert health[3].why == "it is deaf"


def test_without_limits_no_antenna_of_a_run_that_missed_them_is_called_good():
    assert [h.condition for h in assess(CHECK, None, None)[:2]] == ["unjudged", "unjudged"]
    passed = CHECK.model_copy(update={"outcome": "passed"})
    assert assess(passed, None, None)[0].condition == "good"
