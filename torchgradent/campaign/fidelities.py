"""A campaign at one of its fidelities, which is then a constant among its inputs."""

from __future__ import annotations

from dataclasses import replace

from torchgradent.campaign.campaign import Campaign
from torchgradent.campaign.record import Record


def record_at(record: Record, code: float | None = None) -> Record:
    """Returns the runs of one fidelity, by default the high one."""
    fidelities = record.space.fidelities
    if not fidelities.low:
        return record
    code = fidelities.high if code is None else code
    runs = [
        replace(run, x=fidelities.without(run.x), asked=run.asked and fidelities.without(run.asked))
        for run in record.runs
        if fidelities.of(run.x) == code
    ]
    pinned = tuple(record.grids.items())
    return Record(record.space.at(code), outputs=record.outputs, pinned=pinned).with_runs(runs)


def campaign_at(campaign: Campaign, code: float) -> Campaign:
    """Returns the campaign at one fidelity.

    If there are several fidelities, the result has no stored model, and its `errors` count only
    that fidelity's runs.
    """
    record, settings = campaign.record, campaign.settings
    fidelities = record.space.fidelities
    if not fidelities.low:
        return campaign
    pool = settings.pool and tuple(
        fidelities.without(x) for x in settings.pool if fidelities.of(x) == code
    )
    marks = [fidelities.of(run.x) == code for run in record.successes]
    errors = {sum(marks[:n]): own for n, *own in campaign.errors}
    return Campaign(
        record_at(record, code),
        replace(settings, pool=pool, num_initial=settings.initial(record.space)),
        last_threshold=campaign.last_threshold,
        errors=tuple((n, *own) for n, own in errors.items()),
        measurements=campaign.measurements,
    )
