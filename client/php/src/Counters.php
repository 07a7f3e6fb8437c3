<?php

declare(strict_types=1);

namespace RedisCounter;

use RedisCounter\Internal\Calls;
use RedisCounter\Internal\Connections;
use RedisCounter\Internal\Health;
use RedisCounter\Internal\Keys;
use RedisCounter\Internal\Router;
use RedisCounter\Internal\Url;

/** The client. Every call returns within its timeout. An id of several columns is an array. */
class Counters
{
    protected Calls $calls;
    protected Keys $keys;

    /**
     * It takes a URL and no client, as only the one who opens a phpredis connection can limit its time.
     *
     * @param string $url redis://[user:password@]host[:port], where a cluster is detected, or
     *     redis+sentinel://host1:26379,host2:26379/name. Write rediss for TLS.
     * @param array<string, mixed> $tls PHP's SSL context options, such as cafile.
     */
    public function __construct(
        #[\SensitiveParameter]
        string $url,
        string $prefix = '',
        float $timeout = 2.0,
        array $tls = [],
    ) {
        // Retries must end well within counter.token-window-ms.
        if (!($timeout > 0 && $timeout <= 60)) {
            throw new \InvalidArgumentException('timeout must be above 0 and at most 60 seconds');
        }
        $parsed = new Url($url);
        $health = new Health(implode(',', $parsed->addresses) . '/' . ($parsed->sentinelName ?? ''));
        $this->keys = new Keys($prefix);
        $this->calls = new Calls(new Router($parsed, new Connections($parsed, $tls)), $health, $timeout);
    }

    /**
     * The counter's key, for sending other commands yourself.
     *
     * @param int|string|list<int|string> $id
     */
    public function key(string $model, int|string|array $id, string $column): string
    {
        return $this->keys->spell($model, $id, $column);
    }

    /**
     * Counts once. Returns the new value, or null if it is counted but not loaded yet.
     *
     * @param int|string|list<int|string> $id
     * @throws CounterException
     */
    public function incr(string $model, int|string|array $id, string $column, int $by = 1, ?string $token = null): ?int
    {
        return $this->write(['COUNTER.INCR', $this->key($model, $id, $column), (string) $by], $token);
    }

    /**
     * Counts once and returns true, or returns false if that would cross $min or $max.
     *
     * @param int|string|list<int|string> $id
     * @throws CounterException
     */
    public function incrWithin(
        string $model,
        int|string|array $id,
        string $column,
        int $by,
        ?int $min = null,
        ?int $max = null,
        ?string $token = null,
    ): bool {
        $least = $min === null ? [] : ['MIN', (string) $min];
        $most = $max === null ? [] : ['MAX', (string) $max];
        try {
            $this->write(['COUNTER.INCR', $this->key($model, $id, $column), (string) $by, ...$least, ...$most], $token);
            return true;
        } catch (NotCounted $error) {
            return $error->code() === 'BOUND' ? false : throw $error;
        }
    }

    /**
     * Counts without a token, as suits views. It is not sent again if its reply is lost.
     *
     * @param int|string|list<int|string> $id
     * @throws CounterException
     */
    public function count(string $model, int|string|array $id, string $column, int $by = 1): void
    {
        $this->calls->request(['COUNTER.INCR', $this->key($model, $id, $column), (string) $by], null);
    }

    /**
     * Sets the counter, and returns the value that it had.
     *
     * @param int|string|list<int|string> $id
     * @throws CounterException
     */
    public function set(string $model, int|string|array $id, string $column, int $value, ?string $token = null): int
    {
        return $this->write(['COUNTER.SET', $this->key($model, $id, $column), (string) $value], $token)
            ?? throw new NotCounted('ERR the token was used for an increment');
    }

    /**
     * The value. Null stands for no row, or for one that did not load in time.
     *
     * @param int|string|list<int|string> $id
     * @throws CounterException
     */
    public function get(string $model, int|string|array $id, string $column): ?int
    {
        $start = Health::now();
        $key = $this->key($model, $id, $column);
        $peeked = $this->calls->request(['COUNTER.PEEK', $key], null);
        return $this->calls->awaitLoads([$key => $peeked], $start)[$key] ?? null;
    }

    /**
     * get() for many rows, in order. It also gives null where Redis is down.
     *
     * @param array<int|string|list<int|string>> $ids
     * @return list<?int>
     * @throws CounterException
     */
    public function page(string $model, array $ids, string $column): array
    {
        $start = Health::now();
        $keys = [];
        foreach ($ids as $id) {
            $keys[] = $this->key($model, $id, $column);
        }
        $values = $this->calls->awaitLoads($this->calls->peek($keys, $start), $start);
        return array_map(static fn (string $key): ?int => $values[$key] ?? null, $keys);
    }

    /**
     * Keeps the password out of var_dump().
     *
     * @return array<string, mixed>
     */
    public function __debugInfo(): array
    {
        return ['keys' => $this->keys];
    }

    /** @param list<string> $command */
    private function write(array $command, ?string $token): ?int
    {
        $token ??= bin2hex(random_bytes(16));
        if ($token === '' || strlen($token) > 128) {
            throw new \InvalidArgumentException('a token is 1 to 128 bytes');
        }
        return $this->calls->request([...$command, 'ID', $token], $token)->number();
    }
}
