"""An effect that is pooled over completed data sets."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from penel.inference._pooling import rubins_rules
from penel.results._effect import Effect, EffectRecord
from penel.results._merged import common_facts, merged_remarks


def pooled_effect(effects: list[Effect]) -> EffectRecord:
    """Rubin's rules. Each data set has its own controls, since the effect is the same beside any.

    The EL ratio is that of the mean influence values, calibrated to the pooled covariance.
    """
    records = [effect._record for effect in effects]  # noqa: SLF001 (it is no promise to users)
    first, each = records[0], [record.equations for record in records]
    estimates = np.array([equations.estimate for equations in each])
    own_df = np.mean([equations.df for equations in each], axis=0)
    complete_df = np.fmin(own_df, first.equations.freq.sum() - 1)
    pooled = rubins_rules(estimates, np.array([equations.cov for equations in each]), complete_df)
    equations = replace(
        first.equations,
        estimate=estimates.mean(axis=0),
        influence=np.mean([equations.influence for equations in each], axis=0),
        slopes=np.mean([equations.slopes for equations in each], axis=0),
        cov=pooled.cov,
        df=pooled.df,
    )
    balances = [record.balance for record in records if record.balance is not None]
    return replace(
        first,
        equations=equations,
        facts=common_facts([record.facts for record in records]),
        controls={term: why for record in records for term, why in record.controls.items()},
        balance=sum(balances) / len(balances) if balances else None,
        remarks=merged_remarks([record.remarks for record in records]),
    )
