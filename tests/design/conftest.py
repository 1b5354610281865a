import pytest


@pytest.fixture(autouse=True)
def _brief(brief_training):
    """These tests are about the loop, so they all train briefly."""
