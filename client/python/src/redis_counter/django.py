"""Counters as fields of Django's models.

    class Post(models.Model):
        likes = counter(models.IntegerField(default=0))

The setting `REDIS_COUNTER` is the `Counters` to use. The syncer's model is the table's name.
"""

import logging
from collections.abc import Iterable
from functools import cache
from typing import Any, TypeVar

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.db import connections, models, router, transaction

from ._errors import CounterError
from ._keys import integer
from ._sync import Counters

__all__ = ["counter", "incr", "live"]

Field = TypeVar("Field", bound="models.IntegerField[Any, Any]")
Record = TypeVar("Record", bound=models.Model)

logger = logging.getLogger("redis_counter")


class _Counter(models.Field):  # type: ignore[type-arg]
    """What `counter` adds to a field."""

    was_editable = True

    def pre_save(self, model_instance: models.Model, add: bool) -> Any:
        # An UPDATE then says `likes = likes`, which keeps whatever the syncer has written.
        return super().pre_save(model_instance, add) if add else models.F(self.attname)

    def deconstruct(self) -> Any:
        # Migrations see the field as it was given, so declaring a counter needs none.
        name, path, args, options = super().deconstruct()
        if self.was_editable:
            options.pop("editable", None)
        return name, path, args, options


@cache
def _counter_class(plain: type) -> type:
    names = {"__module__": plain.__module__, "__qualname__": plain.__qualname__}
    return type(plain.__name__, (_Counter, plain), names)


def counter(field: Field) -> Field:
    """Declares an integer field a counter. Only a new row's `save` writes it; forms omit it."""
    if not isinstance(field, models.IntegerField) or field.primary_key:
        raise TypeError("a counter is an IntegerField of any size that is no primary key")
    vars(field).update(was_editable=field.editable, editable=False)
    plain: type = type(field)
    field.__class__ = _counter_class(plain)
    return field


def incr(record: models.Model, field: str, by: int = 1) -> None:
    """Counts once the open transaction has been committed, and at once if there is none.

    A failure is logged and not raised, as the commit cannot be undone by then.
    """
    counters, found = _counters(), record._meta.get_field(field)
    if not isinstance(found, _Counter):
        raise TypeError(f"{type(record).__name__}.{field} is not declared with counter()")
    cell = _cell(record, found)
    key = counters.key(*cell)
    integer(by)

    def send() -> None:
        try:
            counters.incr(*cell, by)
        except CounterError as error:
            logger.error("%r %+d: %s: %s", key, by, type(error).__name__, error)

    transaction.on_commit(send, using=router.db_for_write(type(record), instance=record))


def live(records: Iterable[Record]) -> list[Record]:
    """Gives the records' counters their values from Redis, in one round trip to each node.

    Where Redis has no value, or is down, a record keeps its own.
    """
    counters, listed = _counters(), list(records)
    fields = [
        (record, field)
        for record in listed
        for field in record._meta.concrete_fields
        if isinstance(field, _Counter) and not record._state.adding
    ]
    keys = [counters.key(*_cell(record, field)) for record, field in fields]
    values = counters._run(counters._calls.page(keys, waits=False))
    for (record, field), value in zip(fields, values, strict=True):
        if value is not None:
            setattr(record, field.attname, value)
    return listed


def _counters() -> Counters:
    counters = getattr(settings, "REDIS_COUNTER", None)
    if not isinstance(counters, Counters):
        raise ImproperlyConfigured("set REDIS_COUNTER to a redis_counter.Counters")
    return counters


def _cell(record: models.Model, field: _Counter) -> tuple[str, list[Any], str]:
    """The table, the id as the table spells it, and the column."""
    table = field.model._meta
    connection = connections[router.db_for_write(type(record), instance=record)]
    columns = getattr(table, "pk_fields", [table.pk])
    id = [part.get_db_prep_value(getattr(record, part.attname), connection) for part in columns]
    if None in id:
        raise ValueError(f"save the {type(record).__name__} before you count it")
    return table.db_table, id, str(field.column)
