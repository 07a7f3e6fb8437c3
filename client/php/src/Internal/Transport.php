<?php

declare(strict_types=1);

namespace RedisCounter\Internal;

/** How commands get to Redis. A command is a name, a key, and further arguments. */
interface Transport
{
    /** Names the node of a key, without any IO. */
    public function nodeOf(string $key): string;

    /**
     * Sends each command at most once, and returns by the deadline.
     *
     * @param array<string, list<string>> $commands By their keys.
     * @return array<string, Outcome> By the same keys.
     */
    public function send(array $commands, float $deadline): array;
}
