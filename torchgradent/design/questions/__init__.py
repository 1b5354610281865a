"""What a campaign may be for. Each question is one class in one file, and one entry below."""

from __future__ import annotations

from torchgradent.campaign.campaign import Campaign
from torchgradent.design.questions.base import Question
from torchgradent.design.questions.calibrate import Calibrate, Observe
from torchgradent.design.questions.contour import FindContour
from torchgradent.design.questions.front import FindFront
from torchgradent.design.questions.optimise import Optimise
from torchgradent.design.questions.probability import EstimateProbability
from torchgradent.design.questions.violation import EstimateViolation

# The first of these that a campaign asks steers its runs. The plain question, to emulate the whole
# box, is always asked.
QUESTIONS = (
    Observe,
    Optimise,
    FindFront,
    EstimateViolation,
    EstimateProbability,
    FindContour,
    Question,
)
# These are answered from the same runs, and do not steer them.
SIDE_QUESTIONS = (Calibrate,)


def question_of(campaign: Campaign) -> Question:
    return next(kind(campaign) for kind in QUESTIONS if kind.is_asked(campaign))


def side_questions_of(campaign: Campaign) -> list[Question]:
    return [kind(campaign) for kind in SIDE_QUESTIONS if kind.is_asked(campaign)]
