<?php

declare(strict_types=1);

namespace RedisCounter\Internal;

/**
 * Knows which Redis nodes are down, so that calls need not each wait to find that out.
 * A web request's objects end with it, so APCu carries this to the next, if it is on.
 */
final class Health
{
    private const PROBE_SECONDS = 1.0;
    private const REMEMBERED_SECONDS = 600;

    /** @var array<string, float> The nodes that are down, and when each is to be tried again. */
    private array $probeAt = [];
    private readonly ?string $sharedAs;

    /** @param ?string $deployment What tells these nodes from others. Null shares nothing. */
    public function __construct(?string $deployment)
    {
        $isShared = $deployment !== null && function_exists('apcu_enabled') && apcu_enabled();
        $this->sharedAs = $isShared ? "redis-counter:$deployment:" : null;
    }

    public static function now(): float
    {
        return (float) hrtime(true) / 1e9;
    }

    public function isDown(string $node): bool
    {
        return $this->probeAt($node) < INF;
    }

    /** Whether the caller is the one to try a node that is down. */
    public function claimProbe(string $node): bool
    {
        $isDue = $this->probeAt($node) <= self::now();
        if ($isDue) {
            $this->noteSilence($node);
        }
        return $isDue;
    }

    public function noteAnswer(string $node): void
    {
        unset($this->probeAt[$node]);
        if ($this->isDown($node) && $this->sharedAs !== null) {
            apcu_delete($this->sharedAs . $node);
        }
    }

    public function noteSilence(string $node): void
    {
        $this->probeAt[$node] = self::now() + self::PROBE_SECONDS;
        if ($this->sharedAs !== null) {
            apcu_store($this->sharedAs . $node, $this->probeAt[$node], self::REMEMBERED_SECONDS);
        }
    }

    private function probeAt(string $node): float
    {
        /** @var float|false $time */
        $time = $this->sharedAs === null ? $this->probeAt[$node] ?? false : apcu_fetch($this->sharedAs . $node);
        return $time === false ? INF : $time;
    }
}
