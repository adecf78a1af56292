"""What a sequence does to a small cluster, and which term is to blame."""

from nvpulse.design.diagnosis.clusters import sample_scales
from nvpulse.design.diagnosis.diagnosing import Diagnosis, diagnose
from nvpulse.design.diagnosis.paper import PaperComparisons, paper_comparisons

__all__ = ["Diagnosis", "PaperComparisons", "diagnose", "paper_comparisons", "sample_scales"]
