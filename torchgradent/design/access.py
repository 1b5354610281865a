"""How the command line and the adapters reach a design's record, beyond its public members."""

from __future__ import annotations

from torchgradent.campaign.ledger import Ledger
from torchgradent.design.sequential_design import SequentialDesign


def ledger_of(design: SequentialDesign) -> Ledger:
    return design._ledger
