"""Surveys of patches: reading, describing and checking them, for every model of this family."""

from statespace.models.metapopulation.survey.reading import (
    NONSPATIAL_INPUTS,
    SURVEY_INPUTS,
    append_surveys,
    read_sources,
    read_survey,
    select,
)
from statespace.models.metapopulation.survey.summary import describe_survey
from statespace.models.metapopulation.survey.tables import survey_tables

__all__ = [
    "NONSPATIAL_INPUTS",
    "SURVEY_INPUTS",
    "append_surveys",
    "describe_survey",
    "read_sources",
    "read_survey",
    "select",
    "survey_tables",
]
