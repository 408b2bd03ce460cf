"""The names of the faults that reading puts right."""

from enum import StrEnum


class JsonRepair(StrEnum):
    """A harmless departure from the specification. The values serve as metric labels."""

    BYTE_ORDER_MARK = "byte_order_mark"
    FIELD_NAME = "field_name"  # program_id or programId for programID
    NUMBER_AS_TEXT = "number_as_text"  # "priority": "1"; never a payload's value
    TEXT_AS_NUMBER = "text_as_number"  # "id": 37
    INTEGER_AS_FLOAT = "integer_as_float"
    LONE_VALUE = "lone_value"  # one value in place of a list
    EMPTY_TEXT = "empty_text"  # "" for an absent value
    ENUM_SPELLING = "enum_spelling"  # lower case, or the other version's name for an operation
    UNIT_SPELLING = "unit_spelling"
    TIME_FORMAT = "time_format"
    TIME_WITHOUT_OFFSET = "time_without_offset"
    UNREADABLE_TIMESTAMP = "unreadable_timestamp"  # a creation or modification time, which is dropped
    DURATION_FORMAT = "duration_format"
    CALENDAR_DURATION = "calendar_duration"  # a year is taken as 365 days, and a month as 30
    OTHER_VERSION_TARGETS = "other_version_targets"
    STRUCTURED_VALUE = "structured_value"  # null, a list or an object in a private payload, kept as JSON text
    MISSING_OBJECT_TYPE = "missing_object_type"
    WRONG_DESCRIPTOR_TYPE = "wrong_descriptor_type"
    MISSING_INTERVAL_ID = "missing_interval_id"  # its position is used
    MISSING_FIELD = "missing_field"  # one that this version requires, and that we can do without
    MISPLACED_DESCRIPTORS = "misplaced_descriptors"  # on a report's resource, as in the User Guide
