"""Linearity that only just meets its limit is committed with a warning."""

from scripts.benchmarks.rig import rig
from testbed.config.procedure import Limits
from testbed.control.decide.linearity import explain_margins
from testbed.control.report import AntennaReport, Measured, Report


def test_the_widest_signal_is_committed_with_a_warning_of_its_thin_margin():
    pilot, sim = {"length": 1024, "occupancy": 0.8}, {"analogue_filters": True, "seed": 4}
    with rig(1, 1, pilot=pilot, sim=sim, limits={"hold_s": 1}) as bench:
        report = bench.session.calibrate()
        assert -35 < bench.judge().worst_nmse_db < -30
    assert report.exit_status == 0
    assert any(f.code == "margin" and "min_aclr_db = 30" in f.message for f in report.findings)


def test_only_a_figure_that_was_measured_within_3_db_of_its_limit_is_thin():
    figures = [(-32.5, False, 33.1), (-33.1, False, 30.4), (-31.0, True, 40.0), (-31.0, False, 31)]
    rows = [
        AntennaReport(
            antenna=m,
            nmse_after=Measured(db=nmse_db, at_floor=bound),
            aclr_after=Measured(db=aclr_db, at_floor=False),
        )
        for m, (nmse_db, bound, aclr_db) in enumerate(figures)
    ]
    nmse, aclr = explain_margins(Report(kind="calibrate", antennas=rows), [0, 1, 2], Limits())
    assert (nmse.antennas, aclr.antennas) == ([0], [1])
    assert "2.5 dB" in nmse.message
    assert "0.4 dB" in aclr.message
