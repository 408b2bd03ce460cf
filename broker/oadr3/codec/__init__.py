"""OpenADR 3 messages to and from JSON: lenient in, with named repairs, and strict out."""

from broker.oadr3.codec.decoding import (
    DecodedList,
    DecodedObject,
    JsonLimits,
    UnreadableObject,
    decode,
    decode_file,
    decode_list,
    looks_like_json,
)
from broker.oadr3.codec.encoding import describe, encode, encode_list, encode_request, to_json
from broker.oadr3.codec.repairs import JsonRepair

__all__ = [
    "DecodedList",
    "DecodedObject",
    "JsonLimits",
    "JsonRepair",
    "UnreadableObject",
    "decode",
    "decode_file",
    "decode_list",
    "describe",
    "encode",
    "encode_list",
    "encode_request",
    "looks_like_json",
    "to_json",
]
