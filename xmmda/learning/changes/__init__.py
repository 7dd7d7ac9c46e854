"""Errors that follow labels, as models, stations and leads come and go."""
