<?php

declare(strict_types=1);

namespace RedisCounter;

/** The write was sent but not answered. It was counted once, or not at all. */
final class OutcomeUnknown extends CounterException
{
    /** @param ?string $token To find out, make the same call with this token within two minutes. */
    public function __construct(string $message, public readonly ?string $token = null)
    {
        parent::__construct($message);
    }
}
