"""What a campaign's runs say: its model, its error, its cliffs and where it fails."""
