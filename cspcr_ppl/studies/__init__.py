"""Simulation studies: size and power in declared scenarios, table designs or your own data."""

from cspcr_ppl.studies.designs import TableDesign, table_designs
from cspcr_ppl.studies.paper import paper_scenario
from cspcr_ppl.studies.planning import PowerEstimate, check_calibration, estimate_power
from cspcr_ppl.studies.result import StudyResult
from cspcr_ppl.studies.scenario import Scenario
from cspcr_ppl.studies.study import run_study

__all__ = [
    "PowerEstimate",
    "Scenario",
    "StudyResult",
    "TableDesign",
    "check_calibration",
    "estimate_power",
    "paper_scenario",
    "run_study",
    "table_designs",
]
