"""A campaign with a `Fidelity`, seen as a plain one at one of its levels."""

from __future__ import annotations

from dataclasses import replace

from torchgradent.campaign.campaign import Campaign
from torchgradent.campaign.record import Record
from torchgradent.space.fidelities import Fidelities


def fidelities_of(record: Record) -> Fidelities:
    assert record.space.fidelities is not None
    return record.space.fidelities


def record_at(record: Record, code: float | None = None) -> Record:
    """The runs of one level, by default the truth, which is then a constant."""
    if (levels := record.space.fidelities) is None:
        return record
    code = levels.truth if code is None else code
    runs = [
        replace(run, x=levels.without(run.x), asked=run.asked and levels.without(run.asked))
        for run in record.runs
        if run.x[levels.column] == code
    ]
    return Record(record.space.at(code), outputs=record.outputs).with_runs(runs)


def campaign_at(campaign: Campaign, code: float) -> Campaign:
    """It has no stored model. Its errors are by the number of its own successful runs."""
    record, settings, levels = campaign.record, campaign.settings, fidelities_of(campaign.record)
    pool = settings.pool and tuple(
        levels.without(x) for x in settings.pool if x[levels.column] == code
    )
    marks = [run.x[levels.column] == code for run in record.successes]
    errors = {sum(marks[:n]): own for n, *own in campaign.errors}
    return Campaign(
        record_at(record, code),
        replace(settings, pool=pool, num_initial=settings.initial(record.space)),
        last_threshold=campaign.last_threshold,
        errors=tuple((n, *own) for n, own in errors.items()),
        measurements=campaign.measurements,
    )
