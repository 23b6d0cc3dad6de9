"""Variable selection and inference by penalized empirical likelihood.

The names in ``__all__`` here and in ``penel.formula.api``, ``penel.penalties``, ``penel.datasets``
and ``penel.studies`` are the public interface. Everything else may change.
"""

from penel import datasets, penalties, studies
from penel._exceptions import (
    ConvergenceWarning,
    ConvexHullWarning,
    DegenerateFitWarning,
    ExtremeWeightWarning,
    MisspecificationWarning,
    PenelError,
    PenelWarning,
    SeparationWarning,
    WeakInstrumentWarning,
)
from penel.design._imputations import Imputations
from penel.el._ratio import ELRatio, el_ratio
from penel.formula._screen import screen
from penel.models._aipw import AIPW
from penel.models._categorical import MNLogit, Ordinal
from penel.models._competing import FineGray
from penel.models._counts import NegativeBinomial
from penel.models._em import EM
from penel.models._gee import GEE
from penel.models._incomplete import missing_patterns, plot_missing
from penel.models._instrumental import IV
from penel.models._loading import load
from penel.models._model import Model
from penel.models._moments import Mean, Moments
from penel.models._regression import GLM, OLS
from penel.models._robust import RLM, QuantReg
from penel.models._survival import AFT, AHReg, PHReg
from penel.report._compare import Comparison, compare
from penel.report._plots import plot_penalties
from penel.report._tables import Summary
from penel.results._answers import ELTest, Region
from penel.results._average import Average
from penel.results._effect import Effect
from penel.results._imputed import ImputedResults
from penel.results._incidence import FineGrayResults
from penel.results._instrumental import IVResults
from penel.results._margins import MarginalEffects
from penel.results._missing import AIPWResults, EMResults
from penel.results._ordinal import OrdinalResults
from penel.results._prediction import Prediction
from penel.results._quantiles import QuantileResults
from penel.results._results import Results
from penel.results._selection import Path
from penel.results._selective_results import SelectiveResults
from penel.results._survival import CoxResults, HazardResults
from penel.results._validation import Validation
from penel.results._variable_effects import Margins

__version__ = "0.3.0"

__all__ = [
    "AFT",
    "AIPW",
    "EM",
    "GEE",
    "GLM",
    "IV",
    "OLS",
    "RLM",
    "AHReg",
    "AIPWResults",
    "Average",
    "Comparison",
    "ConvergenceWarning",
    "ConvexHullWarning",
    "CoxResults",
    "DegenerateFitWarning",
    "ELRatio",
    "ELTest",
    "EMResults",
    "Effect",
    "ExtremeWeightWarning",
    "FineGray",
    "FineGrayResults",
    "HazardResults",
    "IVResults",
    "Imputations",
    "ImputedResults",
    "MNLogit",
    "MarginalEffects",
    "Margins",
    "Mean",
    "MisspecificationWarning",
    "Model",
    "Moments",
    "NegativeBinomial",
    "Ordinal",
    "OrdinalResults",
    "PHReg",
    "Path",
    "PenelError",
    "PenelWarning",
    "Prediction",
    "QuantReg",
    "QuantileResults",
    "Region",
    "Results",
    "SelectiveResults",
    "SeparationWarning",
    "Summary",
    "Validation",
    "WeakInstrumentWarning",
    "compare",
    "datasets",
    "el_ratio",
    "load",
    "missing_patterns",
    "penalties",
    "plot_missing",
    "plot_penalties",
    "screen",
    "studies",
]
