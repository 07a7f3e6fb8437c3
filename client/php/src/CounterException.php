<?php

declare(strict_types=1);

namespace RedisCounter;

/** The base of NotCounted and OutcomeUnknown. */
abstract class CounterException extends \RuntimeException
{
}
