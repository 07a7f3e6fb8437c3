<?php
// Safe counters for phpredis's Redis and RedisCluster. See clients.md in the manual.
// An array as $id is an id of several columns.

declare(strict_types=1);

final class Counters
{
    private const RETRY_SECONDS = 5.0; // Must stay well below counter.token-window-ms.
    private const PAGE_SECONDS = 0.25;
    // An error from Redis starts with a code. Any but these would only come again.
    private const FINAL_ERROR = '/^(?!COLD|TRYAGAIN|CLUSTERDOWN|MASTERDOWN|LOADING|READONLY|AUTH)[A-Z]+ /';

    private Redis|RedisCluster|null $redis = null;

    /** $connect returns a new connection, as phpredis never uses one again that failed to reconnect. */
    public function __construct(private Closure $connect, private string $prefix = '')
    {
    }

    public function key(string $model, int|string|array $id, string $column): string
    {
        if (is_array($id)) {
            $special = count($id) > 1 ? '\\,' : '';
            $id = implode(',', array_map(fn (int|string $part) => addcslashes("$part", $special), $id));
        }
        return $this->prefix . '{' . "$model:$id" . '}:' . $column;
    }

    /** Counts once. Returns the new value, or null if it is counted but not loaded yet. */
    public function incr(string $model, int|string|array $id, string $column, int $by = 1,
                         ?string $token = null): ?int
    {
        return $this->count($this->key($model, $id, $column), $by, $token, []);
    }

    /** Counts once and returns true, or returns false if that would cross $min or $max. */
    public function incrWithin(string $model, int|string|array $id, string $column, int $by,
                               ?int $min = null, ?int $max = null, ?string $token = null): bool
    {
        $bounds = [...($min === null ? [] : ['MIN', $min]), ...($max === null ? [] : ['MAX', $max])];
        try {
            $this->count($this->key($model, $id, $column), $by, $token, $bounds);
            return true;
        } catch (RedisException | RedisClusterException $error) {
            return str_starts_with($error->getMessage(), 'BOUND ') ? false : throw $error;
        }
    }

    /**
     * The values, in order. Null stands for no row, or for one that did not load in time.
     * @return list<?int>
     */
    public function page(string $model, array $ids, string $column): array
    {
        $keys = array_map(fn ($id) => $this->key($model, $id, $column), array_values($ids));
        // One command may name only the keys of one slot of a cluster.
        $groups = array_chunk($keys, $this->redis() instanceof RedisCluster ? 1 : 1000);
        $values = array_merge(...array_map(fn ($some) => $this->send('COUNTER.PEEK', ...$some), $groups));
        // PEEK has asked for the loads. INFO tells a counter that is still cold from a missing row.
        $cold = array_filter($keys, fn ($at) => !is_int($values[$at]), ARRAY_FILTER_USE_KEY);
        $giveUp = microtime(true) + self::PAGE_SECONDS;
        for ($pause = 0.001; $cold && microtime(true) < $giveUp; $pause = min($pause * 2, 0.025)) {
            usleep((int) ($pause * 1e6));
            foreach ($cold as $at => $key) {
                $info = array_column(array_chunk($this->send('COUNTER.INFO', $key), 2), 1, 0);
                if ($info['state'] !== 'cold') {
                    $values[$at] = $info['value'];
                    unset($cold[$at]);
                }
            }
        }
        return array_map(fn ($value) => is_int($value) ? $value : null, $values);
    }

    private function count(string $key, int $by, ?string $token, array $bounds): ?int
    {
        // Every attempt has the same token, be it ours or one that phpredis makes by itself.
        $rest = [$by, 'ID', $token ?? bin2hex(random_bytes(16)), ...$bounds];
        $giveUp = microtime(true) + self::RETRY_SECONDS;
        for ($pause = 0.002; ; $pause = min($pause * 2, 0.5)) {
            try {
                $value = $this->send('COUNTER.INCR', $key, ...$rest);
                return is_int($value) ? $value : null;
            } catch (RedisException | RedisClusterException $error) {
                $isFinal = preg_match(self::FINAL_ERROR, $error->getMessage());
                if ($isFinal || microtime(true) + $pause > $giveUp) {
                    throw $error;
                }
            }
            usleep((int) ($pause * 1e6));
        }
    }

    private function send(string $command, string $key, int|string ...$rest): mixed
    {
        // phpredis 5 may reconnect after sending, and then wait out its read timeout for the reply.
        $usual = ini_set('default_socket_timeout', '1');
        try {
            $redis = $this->redis();
            $route = $redis instanceof RedisCluster ? [$key] : [];
            $redis->clearLastError();
            $reply = $redis->rawCommand(...[...$route, $command, $key, ...$rest]);
            // phpredis returns false both for nil and for some errors.
            $error = $reply === false ? $redis->getLastError() : null;
            return $error === null ? $reply : throw new RedisException($error);
        } catch (RedisException | RedisClusterException $error) {
            if (!preg_match('/^(BOUND|COLD|NOROW) /', $error->getMessage())) {
                $this->redis = null;
            }
            throw $error;
        } finally {
            ini_set('default_socket_timeout', $usual);
        }
    }

    private function redis(): Redis|RedisCluster
    {
        return $this->redis ??= ($this->connect)();
    }
}
