"""The record: a campaign's runs, its settings and its file. It knows no model."""
