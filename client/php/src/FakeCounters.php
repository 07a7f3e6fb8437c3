<?php

declare(strict_types=1);

namespace RedisCounter;

use RedisCounter\Internal\Calls;
use RedisCounter\Internal\Health;
use RedisCounter\Internal\Keys;
use RedisCounter\Internal\Memory;

/** Counters with no server, for an application's unit tests. Every row exists, and every counter starts at 0. */
final class FakeCounters extends Counters
{
    private Memory $memory;

    public function __construct(string $prefix = '')
    {
        $this->memory = new Memory();
        $this->keys = new Keys($prefix);
        $this->calls = new Calls($this->memory, new Health(null), 2.0);
    }

    /**
     * From now on there is no such row.
     *
     * @param int|string|list<int|string> $id
     */
    public function deleteRow(string $model, int|string|array $id): void
    {
        $this->memory->deleteRowOf($this->key($model, $id, 'any'));
    }

    /** Makes calls fail as they do while Redis is known to be down. */
    public function setDown(bool $isDown = true): void
    {
        $this->memory->isDown = $isDown;
    }
}
