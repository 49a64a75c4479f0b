"""Simulation studies: size and power in declared scenarios, or on your own design."""

from cspcr_ppl.studies.paper import paper_scenario
from cspcr_ppl.studies.planning import PowerEstimate, check_calibration, estimate_power
from cspcr_ppl.studies.result import StudyResult
from cspcr_ppl.studies.scenario import Scenario
from cspcr_ppl.studies.study import run_study

__all__ = [
    "PowerEstimate",
    "Scenario",
    "StudyResult",
    "check_calibration",
    "estimate_power",
    "paper_scenario",
    "run_study",
]
