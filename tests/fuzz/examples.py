"""A random value of any type that msgspec can decode, so that new messages and fields get seeds unasked."""

from functools import cache

from msgspec import inspect

_described = cache(inspect.type_info)


def example_of(kind, random):
    return _example(_described(kind), random)


def _example(kind, random):
    def several(item):
        return [_example(item, random) for _ in range(random.randrange(3))]

    match kind:
        case inspect.NoneType():
            return None
        case inspect.BoolType():
            return random.random() < 0.5
        case inspect.IntType():
            return max(kind.ge or 0, random.getrandbits(random.choice([1, 7, 40])))
        case inspect.FloatType():
            return random.random()
        case inspect.StrType():
            return random.choice(["", "acme/app", "größe"])
        case inspect.BytesType():
            return random.randbytes(random.randrange(9))
        case inspect.LiteralType():
            return random.choice(kind.values)
        case inspect.UnionType():
            return _example(random.choice(kind.types), random)
        case inspect.ListType():
            return several(kind.item_type)
        case inspect.VarTupleType():
            return tuple(several(kind.item_type))
        case inspect.FrozenSetType():
            return frozenset(several(kind.item_type))
        case inspect.TupleType():
            return tuple(_example(item, random) for item in kind.item_types)
        case inspect.DictType():
            return {key: _example(kind.value_type, random) for key in several(kind.key_type)}
        case inspect.StructType() | inspect.NamedTupleType() | inspect.DataclassType():
            return kind.cls(**{field.name: _example(field.type, random) for field in kind.fields})
    raise NotImplementedError(f"add a case for {kind}")
