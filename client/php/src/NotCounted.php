<?php

declare(strict_types=1);

namespace RedisCounter;

/** The call changed nothing, so it is safe to make again. */
final class NotCounted extends CounterException
{
    /**
     * The first word of Redis's refusal, such as NOROW. It is UNAVAILABLE if Redis could not be
     * reached in time, and DOWN if it was known to be down and was not tried.
     */
    public function code(): string
    {
        return explode(' ', $this->getMessage())[0];
    }
}
