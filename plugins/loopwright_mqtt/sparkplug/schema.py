"""This is the part of Sparkplug B's protobuf schema that we use, built without protoc.

Text is declared as bytes, which are the same on the wire and cannot fail to decode.
"""

from typing import Any

from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorProto
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message_factory import GetMessageClass

# A field is its number and its type. "*" marks a list, and "|" a choice of the oneof `value`.
_MESSAGES = {
    "Header": {"timestamp": (1, "uint64"), "seq": (3, "uint64")},
    "Payload": {"timestamp": (1, "uint64"), "metrics": (2, "*Metric"), "seq": (3, "uint64")},
    "Metric": {
        "name": (1, "bytes"),
        "alias": (2, "uint64"),
        "timestamp": (3, "uint64"),
        "datatype": (4, "uint32"),
        "is_historical": (5, "bool"),
        "is_null": (7, "bool"),
        "properties": (9, "Properties"),
        "int": (10, "|uint32"),
        "long": (11, "|uint64"),
        "float": (12, "|float"),
        "double": (13, "|double"),
        "boolean": (14, "|bool"),
        "text": (15, "|bytes"),
        "template": (18, "|Template"),
    },
    "Template": {
        "metrics": (2, "*Metric"),
        "reference": (4, "bytes"),
        "is_definition": (5, "bool"),
    },
    "Properties": {"keys": (1, "*bytes"), "values": (2, "*Property")},
    "Property": {
        "type": (1, "uint32"),
        "int": (3, "|uint32"),
        "long": (4, "|uint64"),
        "float": (5, "|float"),
        "double": (6, "|double"),
        "boolean": (7, "|bool"),
        "text": (8, "|bytes"),
    },
}


def _describe() -> DescriptorPool:
    file = FileDescriptorProto(name="sparkplug", syntax="proto2")
    for name, fields in _MESSAGES.items():
        message = file.message_type.add(name=name)
        for key, (number, spelled) in fields.items():
            field, kind = message.field.add(name=key, number=number), spelled.lstrip("*|")
            field.label = field.LABEL_REPEATED if spelled[0] == "*" else field.LABEL_OPTIONAL
            if kind in _MESSAGES:
                field.type, field.type_name = field.TYPE_MESSAGE, f".{kind}"
            else:
                field.type = FieldDescriptorProto.Type.Value(f"TYPE_{kind.upper()}")
            if spelled[0] == "|":
                if not message.oneof_decl:
                    message.oneof_decl.add(name="value")
                field.oneof_index = 0
    pool = DescriptorPool()  # our own, as another plugin may bring Sparkplug's types too
    pool.AddSerializedFile(file.SerializeToString())
    return pool


_POOL = _describe()
HeaderMessage: Any = GetMessageClass(_POOL.FindMessageTypeByName("Header"))
PayloadMessage: Any = GetMessageClass(_POOL.FindMessageTypeByName("Payload"))
